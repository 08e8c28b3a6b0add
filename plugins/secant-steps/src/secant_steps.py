"""Two step policies for quadratics, and the steepest-descent rule that they were made for."""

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

    def direction(self, state: secant.State) -> Any:
        return -state.precondition(state.gradient)


@secant.hookimpl
def secant_steps() -> dict[str, type[secant.StepPolicy]]:
    return {"barzilai-borwein": BarzilaiBorwein, "over-relaxed": OverRelaxed}


@secant.hookimpl
def secant_rules() -> dict[str, type[secant.Rule]]:
    return {"gradient-descent": Gradient}
