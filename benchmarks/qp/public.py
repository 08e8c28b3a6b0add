"""`solve_qp` beside PIQP on Maros and Mészáros's problems, or on small ones of control, with each one's defaults.

Usage: public.py [tuning | control | PROBLEM...]. By default it runs every second problem in `$SECANT_DATA/qp` by name,
which is the half that did not serve for tuning. An answer counts if its solver calls it solved, it is feasible to 1e-6,
and its value is within 1e-6 of the other's or below it. Times include the set-up, but not the conversion.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import piqp
import scipy.io
import scipy.sparse as sp
import secant
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.support.timing import geometric_mean, header, row

ACCURACY = 1e-6
#: The solvers take turns for up to these many rounds, or these many seconds.
ROUNDS, SECONDS = 15, 2.0
#: The seed of the problems of control. Tuning had 0.
SEED = 1
Call = Callable[[], tuple[Any, str]]


class Problem(NamedTuple):
    """`min ½ xᵀP x + qᵀx` with `low ≤ A x ≤ high` and `lower ≤ x ≤ upper`."""

    P: Any
    q: Any
    A: Any
    low: Any
    high: Any
    lower: Any
    upper: Any


def load(path: Path) -> Problem:
    """In the file, the last rows are the bounds, and 1e20 is infinite."""
    file = scipy.io.loadmat(path)
    q, low, high = (file[key].ravel().astype(float) for key in "qlu")
    low[low < -9e19], high[high > 9e19], n = -np.inf, np.inf, len(q)
    P, A = (sp.csr_array(file[key], dtype=float) for key in "PA")
    return Problem(P, q, A[:-n], low[:-n], high[:-n], low[-n:], high[-n:])


def by_secant(problem: Problem) -> Call:
    bounds, rows = Bounds(*problem[5:]), LinearConstraint(*problem[2:5])

    def call() -> tuple[Any, str]:
        result = secant.solve_qp(problem.P, problem.q, bounds=bounds, constraints=rows)
        return result.x, result.status

    return call


def by_piqp(problem: Problem) -> Call:
    (P, q, A, low, high, *box), equal = problem, problem.low == problem.high
    rows = sp.csc_matrix(A[equal]), low[equal], sp.csc_matrix(A[~equal]), low[~equal], high[~equal]
    arguments = sp.csc_matrix(P), q, *rows, *box

    def call() -> tuple[Any, str]:
        solver = piqp.SparseSolver()
        solver.setup(*arguments)
        status = solver.solve()
        return solver.result.x, "converged" if status == piqp.PIQP_SOLVED else status.name

    return call


def statuses(problem: Problem, answers: list[tuple[Any, str]]) -> list[str]:
    """A `converged` that does not count becomes `wrong`."""
    P, q, A, low, high, lower, upper = problem

    def value(x: Any, status: str) -> float:
        misses = np.r_[np.maximum(low - A @ x, A @ x - high), np.maximum(lower - x, x - upper)]
        holds = status == "converged" and (misses <= ACCURACY * (1 + np.r_[abs(A) @ abs(x), abs(x)])).all()
        return float(x @ (P @ x) / 2 + q @ x) if holds else np.nan

    values = np.array([value(*answer) for answer in answers])
    least = np.fmin.reduce(values)
    counts = values <= least + ACCURACY * (1 + abs(least))
    return ["wrong" if status == "converged" and not counts[k] else status for k, (_, status) in enumerate(answers)]


def race(problems: Iterable[tuple[str, Problem]]) -> None:
    """Prints each one's best time, and last the counts and the mean ratio where both succeed."""
    endings, ratios = [], []
    header("problem", "Secant", "ms", "PIQP", "ms", "PIQP / Secant")
    for name, problem in problems:
        calls, times, answers = (by_secant(problem), by_piqp(problem)), [], []
        while len(times) < 2 * ROUNDS and sum(times) < SECONDS:
            for call in calls:
                start = time.perf_counter()
                answers = [*answers[-1:], call()]
                times.append(time.perf_counter() - start)
        (ours, theirs), (our_end, their_end) = np.reshape(times, (-1, 2)).min(axis=0), statuses(problem, answers)
        endings.append((our_end, their_end))
        ratios += [theirs / ours] * (our_end == their_end == "converged")
        row(name, our_end, 1e3 * ours, their_end, 1e3 * theirs, theirs / ours)
    solved = [column.count("converged") for column in zip(*endings, strict=True)]
    false = sum(ours in ("wrong", "infeasible", "unbounded", "not_positive_definite") for ours, _ in endings)
    print(f"Of {len(endings)}, Secant solves {solved[0]} and PIQP {solved[1]}; Secant gives {false} false verdicts.")
    print(f"PIQP's time over Secant's: {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    from benchmarks.qp import control

    warnings.simplefilter("ignore", secant.ConvergenceWarning)
    if (names := sys.argv[1:]) == ["control"]:
        race(control.problems(SEED))
    else:
        paths = sorted(Path(os.environ["SECANT_DATA"], "qp").glob("*.mat"))
        paths = [path for path in paths if path.stem in names] or paths[0 if names == ["tuning"] else 1 :: 2]
        race((path.stem, load(path)) for path in paths)
