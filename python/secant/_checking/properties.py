"""The properties that `check_rule` tests, each on the exact trace of one run.

A check yields `(iteration, what is wrong)` for each violation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from secant._types import Array

Violations: TypeAlias = Iterator[tuple[int, str]]


@dataclass
class Trace:
    H: Array
    #: `g_0` to the last.
    gradients: list[Array]
    directions: list[Array]
    #: `B_0` and each matrix that the rule showed; `None` where it is singular.
    matrices: list[Array | None]
    pcg_directions: list[Array]
    #: Why the run ended, if not at the solution.
    failure: str | None

    def shown(self) -> Iterator[tuple[int, Array]]:
        return ((k, B) for k, B in enumerate(self.matrices) if k > 0 and B is not None)

    def updates(self) -> Iterator[tuple[int, Array]]:
        """`U_k = B_k - B_{k-1}`"""
        return ((k, B - before) for k, B in self.shown() if (before := self.matrices[k - 1]) is not None)


def text(array: Array) -> str:
    return f"[{', '.join(text(entry) if array.ndim > 1 else _short(entry) for entry in array)}]"


def _short(value: Fraction) -> str:
    return str(value) if max(abs(value.numerator), value.denominator) < 10**24 else f"≈{float(value):.6g}"


def multiple(v: Array, of: Array) -> Fraction | None:
    """The `δ ≠ 0` with `v = δ · of`, if there is one."""
    at = int(np.argmax(of != 0))
    delta = Fraction(v[at]) / of[at] if of[at] else None
    return delta if delta and (v == delta * of).all() else None


def _pivots(matrix: Array, *, exchange: bool) -> list[Fraction]:
    """The pivots of Gaussian elimination: as many as the rank, if rows may be exchanged."""
    rows, pivots = list(matrix * Fraction(1)), []
    for j in range(matrix.shape[1]):
        at = next((i for i, row in enumerate(rows if exchange else rows[:1]) if row[j]), None)
        if at is not None:
            pivot = rows.pop(at)
            rows = [row - row[j] / pivot[j] * pivot for row in rows]
            pivots.append(pivot[j])
        elif not exchange:
            break
    return pivots


def scalings(trace: Trace) -> list[Fraction | None]:
    return [multiple(p, d) for p, d in zip(trace.directions, trace.pcg_directions, strict=False)]


def secant_scales(trace: Trace) -> list[Fraction | None]:
    return [multiple(B @ trace.directions[k - 1], trace.H @ trace.directions[k - 1]) for k, B in trace.shown()]


def terminates(trace: Trace) -> Violations:
    if trace.failure is not None:
        yield len(trace.directions), f"{trace.failure}; PCG ends after {len(trace.pcg_directions)} steps"


def parallel_to_cg(trace: Trace) -> Violations:
    for k, delta in enumerate(scalings(trace)):
        if delta is None:
            yield k, f"p_{k} = {text(trace.directions[k])}, but PCG's direction is {text(trace.pcg_directions[k])}"
    if (k := len(trace.directions)) < len(trace.pcg_directions):
        yield k, f"there is no p_{k}: {trace.failure}"


def conjugate(trace: Trace) -> Violations:
    for k, p in enumerate(trace.directions):
        for i, earlier in enumerate(trace.directions[:k]):
            if product := earlier @ trace.H @ p:
                yield k, f"p_{i}ᵀH p_{k} = {_short(product)}"


def symmetric(trace: Trace) -> Violations:
    for k, B in trace.shown():
        if (B != B.T).any():
            yield k, f"B_{k} = {text(B)}"


def positive_definite(trace: Trace) -> Violations:
    for k, B in enumerate(trace.matrices):
        if B is None or sum(pivot > 0 for pivot in _pivots(B + B.T, exchange=False)) < len(B):
            yield k, f"B_{k} has no inverse, or is infinite" if B is None else f"B_{k} = {text(B)}"


def _mismatch(trace: Trace, k: int, B: Array, i: int) -> str:
    p = trace.directions[i]
    return f"B_{k} p_{i} = {text(B @ p)}, but H p_{i} = {text(trace.H @ p)}"


def _secant_where(holds: Callable[[Fraction | None], bool]) -> Callable[[Trace], Violations]:
    def check(trace: Trace) -> Violations:
        for (k, B), scale in zip(trace.shown(), secant_scales(trace), strict=True):
            if not holds(scale):
                yield k, _mismatch(trace, k, B, k - 1)

    return check


secant = _secant_where(lambda scale: scale == 1)
scaled_secant = _secant_where(lambda scale: scale is not None)


def hereditary(trace: Trace) -> Violations:
    for k, B in trace.shown():
        for i, p in enumerate(trace.directions[:k]):
            if ((B - trace.H) @ p).any():
                yield k, _mismatch(trace, k, B, i)


def update_in_krylov_space(trace: Trace) -> Violations:
    for k, U in trace.updates():
        span = np.array(trace.gradients[: k + 1])
        if len(_pivots(np.vstack([span, U.T]), exchange=True)) > len(_pivots(span, exchange=True)):
            yield k, f"the range of U_{k} = {text(U)} is not in the span of g_0 … g_{k}"


def update_keeps_earlier_steps(trace: Trace) -> Violations:
    for k, U in trace.updates():
        for i, p in enumerate(trace.directions[: k - 1]):
            if (U @ p).any():
                yield k, f"U_{k} p_{i} = {text(U @ p)}"


def proposition_3_3(trace: Trace) -> Violations:
    """Condition (iii), `U_k p_{k-1} = (H - B_{k-1}) p_{k-1}`, is the secant condition."""
    for label, check in [("i", update_in_krylov_space), ("ii", update_keeps_earlier_steps), ("iii", secant)]:
        yield from ((k, f"condition ({label}): {fault}") for k, fault in check(trace))
