"""Seeded quadratic problems whose verdict is known by construction, and a judge of the answers.

`python tests/helpers/random_qps.py COUNT [SIZE]` runs many.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import secant
from scipy.optimize import Bounds

VERDICTS = ["converged"] * 7 + ["infeasible", "unbounded", "not_positive_definite"]


class Case(NamedTuple):
    """In units in which all is of size 1. The solver is given it in others."""

    verdict: str
    H: np.ndarray
    c: np.ndarray
    C: np.ndarray
    #: The ends of the rows of `C`.
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: A minimiser, where there is one.
    x: np.ndarray


def sprinkled(rng, shape):
    return rng.normal(size=shape) * (rng.random(shape) < rng.choice([1, min(1, 4 / shape[1])]))


def sides(rng, values, is_bounded=True):
    """Ends around the `values`, and their forces. Each is absent, slack, active, or active with no force."""
    n = len(values)
    kinds = rng.choice(4, (2, n), p=rng.dirichlet(np.ones(4))) * is_bounded
    kinds[1] = np.where((kinds[0] > 1) & (kinds[1] > 1) & (rng.random(n) < 0.9), 1, kinds[1])
    gaps = np.choose(kinds, [np.inf, rng.exponential(size=(2, n)), 0, 0])
    forces = rng.exponential(size=(2, n)) * (kinds == 2)
    return values - gaps[0], values + gaps[1], forces[1] - forces[0]


def case(seed, most=40):
    """A third are as degenerate as linear programs: their entries are a few whole numbers, and `H` is nearly 0."""
    rng, verdict, is_whole = np.random.default_rng(seed), VERDICTS[seed % len(VERDICTS)], seed % 3 == 0
    n = rng.integers(2, most)
    m = rng.integers(1, n) if verdict == "infeasible" or rng.random() < 0.6 else 0
    inequalities = rng.integers(1, 2 * n) if rng.random() < 0.6 else 0
    rank = rng.choice([0, 0, 1, n // 4] if is_whole else [0, n // 4, n // 2, n, 2 * n])
    F, C, x = sprinkled(rng, (rank, n)), sprinkled(rng, (m + inequalities, n)), rng.normal(size=n)
    if is_whole:
        C, x = np.sign(C), x.round()
    if m and rng.random() < 0.4:
        C, m = np.vstack([rng.integers(-2, 3, (2, m)) @ C[:m], C]), m + 2
    v = rng.normal(size=n) * (rng.random(n) < 0.6)
    v[rng.integers(n)] = 1
    if verdict in ("unbounded", "not_positive_definite"):
        # Nothing resists a move along v. Entries that only rounding leaves would be read as data.
        F, C[:m] = (np.where(abs(B := A - np.outer(A @ v, v) / (v @ v)) > 1e-12, B, 0) for A in (F, C[:m]))
    (lower, upper, z), (low, high, y) = sides(rng, x, rng.random() < 0.9 or not len(C)), sides(rng, C @ x)
    low[:m], high[:m], y[:m] = C[:m] @ x, C[:m] @ x, rng.normal(size=m)
    H = F.T @ F
    c = -H @ x - C.T @ (np.sign(y) if is_whole else y) - (np.sign(z) if is_whole else z)
    if verdict == "unbounded":
        lower, upper = np.where(v < 0, -np.inf, lower), np.where(v > 0, np.inf, upper)
        low[m:], high[m:] = np.where(C[m:] @ v < 0, -np.inf, low[m:]), np.where(C[m:] @ v > 0, np.inf, high[m:])
        c -= v * (c @ v + 10 ** rng.uniform(-2, 0)) / (v @ v)
    elif verdict == "not_positive_definite":
        lower, upper = np.where(v != 0, lower - 1, lower), np.where(v != 0, upper + 1, upper)
        low[m:], H = low[m:] - 1, H - 10 ** rng.uniform(-2, 0) * np.outer(v, v)
    elif verdict == "infeasible":
        # A row that the others and the bounds keep from its upper end.
        y = np.where(low == high, rng.normal(size=len(C)), np.isfinite(low) * rng.integers(0, 2, len(C)))
        slopes = np.where(np.isfinite(lower), abs(v), 0)
        least = y @ np.where(y != 0, low, 0) + slopes @ np.where(slopes > 0, lower, 0)
        C, high = np.vstack([C, y @ C + slopes]), np.r_[high, least - 10 ** rng.uniform(-3, 0)]
        low = np.r_[low, rng.choice([-np.inf, high[-1]])]
    return Case(verdict, H, c, C, low, high, lower, upper, x)


def solved(seed, most=40, **options):
    """The case and the result; and in the case's units `x`, its multipliers, and the certificate."""
    given, rng = case(seed, most), np.random.default_rng([seed, 1])
    _, H, c, C, low, high, lower, upper, _ = given
    digits = rng.choice([0, 2, 5, 10])
    columns, rows, value = (10 ** rng.uniform(-digits / 2, digits / 2, size) for size in (len(c), len(C), None))
    form, A, m = sp.csr_array if rng.random() < 0.5 else np.asarray, C * np.outer(rows, columns), 0
    while m < len(C) and low[m] == high[m]:
        m += 1
    with warnings.catch_warnings(action="ignore", category=secant.ConvergenceWarning):
        result = secant.solve_qp(
            form(value * H * np.outer(columns, columns)),
            value * c * columns,
            bounds=Bounds(lower / columns, upper / columns),
            equalities=(form(A[:m]), (rows * low)[:m]),
            constraints=(form(A[m:]), (rows * low)[m:], (rows * high)[m:]),
            **options,
        )
    y, z = np.r_[result.multipliers, result.constraint_multipliers] * rows, result.bound_multipliers / columns
    proof = result.certificate
    proof = None if proof is None else proof * (rows if result.status == "infeasible" else columns)
    return given, result, result.x * columns, y / value, z / value, proof


def support(v, low, high):
    """The largest `vᵀq` for `low ≤ q ≤ high`."""
    return v @ np.where(v > 0, high, np.where(v < 0, low, 0))


def cleaned(A, v):
    """`A v`, with 0 where that is rounding error."""
    return np.where(abs(A @ v) > 1e-8 * (abs(A) @ abs(v)), A @ v, 0)


def is_proof(given, proof):
    verdict, H, c, C, low, high, lower, upper, _ = given
    if verdict == "infeasible":
        return support(proof, low, high) + support(-cleaned(C.T, proof), lower, upper) < 0
    moves, ends = np.r_[proof, cleaned(C, proof)], (np.r_[lower, low], np.r_[upper, high])
    is_open = np.isinf(np.where(moves > 0, ends[1], ends[0]))[moves != 0].all()
    return is_open and c @ proof < 0 and proof @ H @ proof <= 1e-12 * (abs(proof) @ abs(H) @ abs(proof))


def errors(given, x, y, z):
    """How far these are from the conditions for a minimum, and from the known value."""
    _, H, c, C, low, high, lower, upper, best = given
    size, width, q = 1 + abs(c).max(), 1 + abs(C).sum(axis=1).max(initial=0), C @ x
    return {
        "bounds": abs(x - np.clip(x + np.sign(z), lower, upper)).max() * 1e6,
        "rows": abs(q - np.clip(q + np.sign(y), low, high)).max(initial=0) / width,
        "gradient": abs(H @ x + c + C.T @ y + z).max() / size / 10,
        "value": abs((x - best) @ (H @ (x + best) / 2 + c)) / size / len(x),
        "x": abs(x - best).max() / 100 if np.linalg.eigvalsh(H)[0] > 1e-6 else 0,
    }


def fault(seed, most=40, **options):
    """What is wrong with the solver's answer, or `None`."""
    given, result, *point, proof = solved(seed, most, **options)
    if result.status != given.verdict:
        return f"{result.status} for {given.verdict}"
    if given.verdict in ("infeasible", "unbounded"):
        return None if is_proof(given, proof) else "no certificate"
    found = errors(given, *point) if given.verdict == "converged" else {}
    return next((f"{name} off by {error:.0e}" for name, error in found.items() if not error < 1e-6), None)


if __name__ == "__main__":
    count, *size = map(int, sys.argv[1:])
    faults = {seed: found for seed in range(count) if (found := fault(seed, *size))}
    print(f"{len(faults)} faults in {count}", *faults.items(), sep="\n")
    sys.exit(bool(faults))
