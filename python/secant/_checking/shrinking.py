"""From a problem on which something fails to a simpler one on which it still does."""

from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from secant._checking.algebra import is_positive_definite
from secant._checking.problems import Problem
from secant._types import Array

#: A trial of size `n` counts as `n³`.
_MOST_WORK = 8_000


def _size(array: Array | None) -> int:
    return 0 if array is None else sum(abs(entry.numerator) + entry.denominator for entry in array.flat)


def _rounded(array: Array, denominator: int) -> Array:
    return np.vectorize(lambda entry: Fraction(entry).limit_denominator(denominator), [object])(array)  # type: ignore[no-any-return]


def _simpler(problem: Problem) -> Iterator[Problem]:
    """The boldest first. Each has fewer parts, fewer unknowns or shorter numbers, so shrinking ends."""
    A, b, M, x0 = problem
    if x0 is not None:
        yield Problem(A, problem.residual(), M)
    if M is not None:
        yield problem._replace(M=None)
    n = len(b)
    halves = [np.arange(n) < n // 2] if n > 3 else []
    for kept in [*halves, *~np.eye(n, dtype=bool)[::-1][: min(n, 4) * (n > 1)]]:
        yield Problem(*(part if part is None else part[np.ix_(*[kept] * part.ndim)] for part in problem))  # type: ignore[arg-type]
    for name, part in problem._asdict().items():
        if part is not None:
            plainer = np.diag(np.diag(part)) if part.ndim == 2 else part * 0 + 1
            for candidate in (plainer * Fraction(1), *(_rounded(part, denominator) for denominator in (1, 4, 16))):
                if _size(candidate) < _size(part) and (part.ndim == 1 or is_positive_definite(candidate)):
                    yield problem._replace(**{name: candidate})


def shrunk(problem: Problem, fails: Callable[[Problem], object]) -> Problem:
    work, candidates = 0, _simpler(problem)
    while work < _MOST_WORK and (candidate := next(candidates, None)):
        work += len(candidate.b) ** 3
        if candidate.b.any() and candidate.residual().any() and fails(candidate):
            problem, candidates = candidate, _simpler(candidate)
    return problem
