"""Self-scaling memoryless BFGS: the BFGS update of `τ B₀` by the latest step alone,

    B = τ B₀ - τ (B₀s)(B₀s)ᵀ / sᵀB₀s + y yᵀ / yᵀs,    τ = yᵀB₀⁻¹y / yᵀs.

Under exact steps its direction is PCG's, divided by `τ`.
"""

from typing import Any

import secant


class MemorylessBFGS(secant.Rule):
    """BFGS on the latest step alone, with B₀ scaled to fit it."""

    fused = True

    def __init__(self, self_scaling: bool = True) -> None:
        self.self_scaling = self_scaling
        self.scale: Any = 1
        self.pair: tuple[Any, Any, Any] | None = None

    def direction(self, state: secant.State) -> Any:
        """`-B⁻¹g` from the inverse update, which needs `B₀⁻¹` only."""
        g = state.gradient
        if self.pair is None:
            return -state.precondition(g)
        s, y, sy = self.pair
        a = state.dot(s, g) / sy
        r = state.precondition(g - a * y) / self.scale
        return -(r + (a - state.dot(y, r) / sy) * s)

    def update(self, step: secant.Step) -> None:
        s, y = step.s, step.y
        sy = step.dot(s, y)
        # Without positive curvature, B would not be positive definite.
        self.pair = (s, y, sy) if sy > 0 else None
        if self.pair and self.self_scaling:
            self.scale = step.dot(y, step.precondition(y)) / sy

    def hessian(self, state: secant.State) -> secant.LowRank | None:
        """Shows `B`, for `check_rule` and `Result.hessian`."""
        if self.pair is None:
            return None
        s, y, sy = self.pair
        b0_s = state.b0(s)
        return secant.LowRank([b0_s, y], [[-self.scale / state.dot(s, b0_s), 0], [0, 1 / sy]], self.scale)


@secant.hookimpl
def secant_rules() -> dict[str, type[secant.Rule]]:
    return {"memoryless-bfgs": MemorylessBFGS}
