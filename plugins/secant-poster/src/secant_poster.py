"""Algorithm 1 of Ansari-Önnestam and Forsgren's poster for arXiv 2407.03072, line for line:

    B = σ (I - P (PᵀP)⁻¹ Pᵀ) + HP (PᵀHP)⁻¹ PᵀH

With a preconditioner, `B₀` takes the place of `I`. It is for exact arithmetic. In floating point
`q = p - pᴺ` cancels; use the built-in `two-vector` there.
"""

from typing import Any

import numpy as np
import secant


def _inverse(gram: Any) -> Any:
    if len(gram) == 1:
        return 1 / gram
    (a, b), (_, d) = gram
    return np.array([[d, -b], [-b, a]]) / (a * d - b * b)


class Poster(secant.Rule):
    """The two-vector rule, as its poster states it."""

    fused = True

    def __init__(self, sigma: Any = 1) -> None:
        self.sigma = sigma
        self.newton: Any = 0
        self.gradient: Any = None

    def hessian(self, state: secant.State) -> secant.LowRank:
        """The engine solves `B p = -g`, takes the step and tests `g`. A zero step counts, so there is no `update`."""
        g, self.gradient = self.gradient, state.gradient
        if g is None:
            return secant.LowRank([], [], self.sigma)
        P = self._basis(state, g)
        B0P, HP = ([times(column) for column in P] for times in (state.b0, state.matvec))
        zero = np.zeros((len(P),) * 2, int)
        C = np.block([[-self.sigma * _inverse(state.dots(P, B0P)), zero], [zero, _inverse(state.dots(P, HP))]])
        return secant.LowRank(B0P + HP, C, self.sigma)

    def _basis(self, state: secant.State, g: Any) -> list[Any]:
        """The second half of the loop, for the step that has just left the gradient `g`."""
        p: Any = state.direction
        q, alpha = p - self.newton, state.step_size
        if state.dot(q, q) == 0:
            self.newton = (1 - alpha) * self.newton
            return [self.newton if state.dot(self.newton, self.newton) else p]
        self.newton = (-state.dot(g, q) / state.dot(q, state.matvec(q)) - 1) * q + (1 - alpha) * p
        (nn, nq), (_, qq) = state.dots([self.newton, q], [self.newton, q])
        return [self.newton, q] if nn * qq != nq**2 else [q]


@secant.hookimpl
def secant_rules() -> dict[str, type[secant.Rule]]:
    return {"poster": Poster}
