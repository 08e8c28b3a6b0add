"""`Optimizer`."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch

from secant._errors import ConvergenceWarning
from secant._linear.result import Status
from secant._plugins.base import Rule, StepPolicy
from secant._smooth.stepwise import Point, Stepwise
from secant._types import Array

#: Of the entry `"secant"` in a `state_dict`.
_FORMAT = 1
#: Two losses at one point differ by more than rounding if they do by these many roundings of the parameters' type.
_ROUNDINGS = 100


class Optimizer(torch.optim.Optimizer):  # type: ignore[misc]
    """Minimises a loss with any rule, a plugin's too. Each `step(closure)` is one step of `secant.minimize`.

    A step starts from the loss and gradient that the last one found, so the closure should be the same function
    throughout. After changing it, call `step(closure, changed=True)`. If it is found to vary by itself, as with
    mini-batches, every step evaluates it afresh. The parameters may be changed between steps.

    Args:
        parameters: Real tensors, or groups of them. All are minimised together, so a group has no options of its own.
        rule: The update rule, by name or as an instance.
        step: The step policy, likewise.
        gtol: Steps end once no entry of the gradient is larger. By default they go on while the loss falls.
        history: How many of the latest steps `state_dict` holds. By default those that fit in 64 MB, and at least 10
            or the rule's `memory`. With all of a run's steps, it resumes bit for bit.
        threads: The most threads for the rule's own work.

    Attributes:
        status: `None` while steps succeed. Otherwise the `secant.Status` with which the last one ended.
        message: The cause of that.
        evaluations: The calls of the closure so far.
    """

    def __init__(
        self,
        parameters: Iterable[Any],
        rule: str | Rule = "auto",
        step: str | StepPolicy | None = "wolfe",
        *,
        gtol: float = 0.0,
        history: int | None = None,
        threads: int | None = None,
    ) -> None:
        self._choices = rule, step, gtol, history, threads
        super().__init__(parameters, {})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds the parameters of `param_group`. The rule then starts afresh."""
        for name in param_group.keys() - {"params", "param_names", "name"}:
            raise ValueError(
                f"a group cannot have its own {name!r}: the step policy chooses one step for all parameters"
            )
        super().add_param_group(param_group)
        self._start()

    def _start(self) -> None:
        self._parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        if not all(parameter.is_floating_point() for parameter in self._parameters):
            raise TypeError("the parameters must be real floats. For complex ones, keep torch.view_as_real of them")
        self._sizes = [parameter.numel() for parameter in self._parameters]
        self._run = Stepwise(sum(self._sizes), *self._choices)
        self.status: Status | None = None
        self.message, self.evaluations, self._varies, self._is_sure = "", 0, False, False

    def _pieces(self, flat: Array) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        """Each parameter, with its part of a vector."""
        for parameter, piece in zip(self._parameters, torch.from_numpy(flat).split(self._sizes), strict=True):
            yield parameter, piece.view(parameter.shape)

    def _flat(self, part: Callable[[torch.Tensor], torch.Tensor | None]) -> Array:
        flat: Array = torch.empty(sum(self._sizes), dtype=torch.float64, device="cpu").numpy()
        for parameter, piece in self._pieces(flat):
            found = part(parameter)
            piece.zero_() if found is None else piece.copy_(found.to_dense() if found.is_sparse else found)
        return flat

    def _set(self, x: Array) -> None:
        for parameter, piece in self._pieces(x):
            parameter.copy_(piece)
        self._written = x

    def _is_at(self, x: Array) -> bool:
        return all(torch.equal(parameter, piece.to(parameter)) for parameter, piece in self._pieces(x))

    def _evaluate(self, closure: Callable[[], Any], x: Array) -> tuple[float, Array]:
        self._set(x)
        for parameter in self._parameters:
            parameter.grad = None
        self.evaluations += 1
        with torch.enable_grad():
            loss = closure()
        if loss is None or all(parameter.grad is None for parameter in self._parameters):
            raise TypeError("the closure must compute the loss, call its backward(), and return it")
        return float(loss), self._flat(lambda parameter: parameter.grad)

    def _differs(self, one: float, other: float) -> bool:
        roundings = _ROUNDINGS * max(torch.finfo(parameter.dtype).eps for parameter in self._parameters)
        return not abs(one - other) <= roundings * abs(one)

    def _prepare(self, evaluate: Callable[[Array], tuple[float, Array]], changed: bool) -> None:
        """Has the run start from the present parameters and loss."""
        last = self._run.history[-1] if self._run.history else None
        x = last.x if last is not None and self._is_at(last.x) else self._flat(lambda parameter: parameter)
        if last is None or x is not last.x or changed or self._varies or not self._is_sure:
            self._run.move_to(Point(x, *evaluate(x)))
            self.status = None
        elif self.status is not None or self._run.iteration == 1:
            # One more evaluation shows whether the closure has changed unannounced.
            point = Point(x, *evaluate(x))
            if self._differs(last.value, point.value):
                self._run.move_to(point)
                self._varies, self.status = self.status is None, None

    def step(self, closure: Callable[[], Any], *, changed: bool = False) -> torch.Tensor:
        """Takes one step, unless the run has ended, and returns the loss at the new parameters.

        Args:
            closure: Computes the loss, calls its `backward()`, and returns it. The gradients are cleared before.
            changed: The closure is no longer the function that it was at the last step.

        A step that fails for another cause than rounding warns with `ConvergenceWarning`. After that, or an exception,
        the parameters are as they were.
        """
        evaluate = partial(self._evaluate, closure)
        with torch.no_grad():
            self._prepare(evaluate, changed)
            if self.status is None:
                self._is_sure = False
                try:
                    self.status, self.message = self._run.advance(evaluate) or (None, "")
                finally:
                    if self._written is not self._run.history[-1].x:
                        self._set(self._run.history[-1].x)
                self._is_sure = True
                if self.status not in (None, Status.CONVERGED, Status.PRECISION_LIMIT):
                    warnings.warn(f"{self.status}: {self.message}", ConvergenceWarning, stacklevel=3)
        return torch.tensor(self._run.history[-1].value, dtype=self._parameters[0].dtype)

    def state_dict(self) -> dict[str, Any]:
        """PyTorch's entries, and the latest steps under `"secant"`, as plain tensors and numbers."""
        points = [
            (torch.tensor(x), value, torch.tensor(gradient), size) for x, value, gradient, size in self._run.history
        ]
        own = {"format": _FORMAT, "iteration": self._run.iteration, "varies": self._varies, "points": points}
        return {**super().state_dict(), "secant": own | {"evaluations": self.evaluations}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resumes a run: this optimizer's rule learns from the steps in `state_dict`, with no call of a closure.

        Raises:
            ValueError: The state is of another kind of optimizer, a later format, or other parameters.
        """
        own = state_dict.get("secant", {})
        if own.get("format") != _FORMAT:
            raise ValueError("this state is not from a secant.torch.Optimizer, or is from a later release")
        if any(len(x) != sum(self._sizes) for x, *_ in own["points"]):
            raise ValueError(
                f"this state is for {len(own['points'][0][0])} numbers, and the parameters have {sum(self._sizes)}"
            )
        super().load_state_dict({name: entry for name, entry in state_dict.items() if name != "secant"})
        self._resume(own)

    def _resume(self, own: dict[str, Any]) -> None:
        self._start()
        points = [
            Point(x.cpu().numpy().copy(), value, g.cpu().numpy().copy(), size) for x, value, g, size in own["points"]
        ]
        self._run.restore(points, own["iteration"])
        self.evaluations, self._varies, self._is_sure = own["evaluations"], own["varies"], True

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_choices": self._choices, "secant": self.state_dict()["secant"]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """PyTorch's `load_state_dict` calls it too, without Secant's entries."""
        super().__setstate__({name: entry for name, entry in state.items() if name != "secant"})
        if "secant" in state:
            self._resume(state["secant"])
