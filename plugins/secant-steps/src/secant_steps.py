"""Step policies for quadratics, and two rules that they were made for."""

from typing import Any

import secant


def _exact(line: secant.Line) -> Any:
    if line.exact is None:
        raise ValueError("this step policy needs a quadratic; use wolfe or armijo")
    return line.exact


class BarzilaiBorwein(secant.StepPolicy):
    """The exact step of the previous iteration, which along the gradient is `sᵀs / sᵀy`."""

    def __init__(self) -> None:
        self.previous: Any = None

    def step_size(self, line: secant.Line) -> Any:
        step = _exact(line) if self.previous is None else self.previous
        self.previous = line.exact
        return step


class MinimalGradient(secant.StepPolicy):
    """The step that makes `gᵀM g` least."""

    fused = True

    def step_size(self, line: secant.Line) -> Any:
        _exact(line)
        product: Any = line.product
        image = line.precondition(product)
        return -line.dot(line.gradient, image) / line.dot(product, image)


class ShortBarzilaiBorwein(MinimalGradient):
    """The minimal-gradient step of the previous iteration, which along the gradient is `sᵀy / yᵀy`."""

    previous: Any = None

    def step_size(self, line: secant.Line) -> Any:
        before, self.previous = self.previous, super().step_size(line)
        return self.previous if before is None else before


class OverRelaxed(secant.StepPolicy):
    """`omega` times the exact step, which goes downhill for `0 < omega < 2`."""

    def __init__(self, omega: Any = 1.5) -> None:
        if not 0 < omega < 2:
            raise ValueError(f"omega must lie between 0 and 2, not {omega}")
        self.ratio = omega.as_integer_ratio()

    def step_size(self, line: secant.Line) -> Any:
        # Whole numbers keep a Fraction or a Decimal what it is.
        return _exact(line) * self.ratio[0] / self.ratio[1]


class Gradient(secant.Rule):
    """Preconditioned steepest descent."""

    fused = True

    def direction(self, state: secant.State) -> Any:
        return -state.precondition(state.gradient)


class ConjugateResidual(secant.Rule):
    """Stiefel's method. It carries `A p` along, so an iteration takes one product."""

    fused = True
    default_step = MinimalGradient()
    weight: Any = None

    def direction(self, state: secant.State) -> Any:
        z = state.precondition(state.gradient)
        image = state.matvec(z)
        before, self.weight = self.weight, state.dot(z, image)
        if before is None:
            self.pair = -z, -image
        else:
            p, product = self.pair
            self.pair = self.weight / before * p - z, self.weight / before * product - image
        return self.pair


@secant.hookimpl
def secant_steps() -> dict[str, type[secant.StepPolicy]]:
    return {
        "barzilai-borwein": BarzilaiBorwein,
        "short-barzilai-borwein": ShortBarzilaiBorwein,
        "minimal-gradient": MinimalGradient,
        "over-relaxed": OverRelaxed,
    }


@secant.hookimpl
def secant_rules() -> dict[str, type[secant.Rule]]:
    return {"gradient-descent": Gradient, "conjugate-residual": ConjugateResidual}
