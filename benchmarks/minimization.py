"""`minimize` beside SciPy: evaluations on CUTEst's unconstrained problems, and time outside the objective.

Usage: python benchmarks/minimization.py [cutest] [overhead] [two_vector]. It writes cutest.png and cutest.npz.
"""

import csv
import functools
import importlib
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optiprofiler
import scipy.optimize
import secant
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from timing import geometric_mean, header, row
from workloads import is_chosen

GTOL, BUDGET = 1e-5, 1000
#: The problems are interpreted Python, so larger ones would take hours.
MOST_UNKNOWNS, MOST_TERMS = 50, 60
S2MPJ = Path(optiprofiler.__file__).parent / "problem_libs/s2mpj"


class Spent(Exception):
    pass


class DenseRows(np.ndarray):
    """Stands in for a problem's sparse linear terms, whose slicing is most of an evaluation's time."""

    def toarray(self) -> Any:
        return np.asarray(self)[:, None]


def theirs(method: str, **options: Any) -> Callable[..., Any]:
    return lambda f, x0, **more: scipy.optimize.minimize(
        f, x0, jac=True, method=method, options={"gtol": GTOL, **options, **more}
    )


def ours(rule: str, **options: Any) -> Callable[..., Any]:
    return lambda f, x0, **more: secant.minimize(f, x0, jac=True, rule=rule, **{"gtol": GTOL, **options, **more})


# With ftol = 0, L-BFGS-B stops on the gradient, as the others do.
SOLVERS = {
    "l-bfgs": ours("l-bfgs"),
    "L-BFGS-B": theirs("L-BFGS-B", ftol=0),
    "bfgs": ours("bfgs"),
    "BFGS": theirs("BFGS"),
    "two-vector": ours("two-vector"),
}


def evaluations(solver: Callable[..., Any], function: Callable[[Any], Any], x0: Any) -> float:
    """Infinity unless the gradient test holds at the answer."""
    count = 0

    def counted(x: Any) -> Any:
        nonlocal count
        if (count := count + 1) > BUDGET:
            raise Spent
        return function(x)

    try:
        with warnings.catch_warnings(action="ignore"):
            value, gradient = function(solver(counted, x0, maxiter=BUDGET).x)
    except Spent:
        return np.inf
    return count if np.isfinite(value) and np.abs(gradient).max() <= GTOL else np.inf


def cutest_costs(name: str) -> dict[str, float] | None:
    sys.path += [str(S2MPJ / "src"), str(S2MPJ / "src/python_problems")]
    problem = getattr(importlib.import_module(name), name)()
    if len(problem.objgrps) + len(getattr(problem, "elftype", ())) > MOST_TERMS:
        return None
    if hasattr(problem, "A"):
        problem.A = problem.A.toarray().view(DenseRows)

    def function(x: Any) -> tuple[float, Any]:
        try:
            value, gradient = problem.fgx(x.reshape(-1, 1))
            return float(np.asarray(value).item()), np.asarray(gradient, float).ravel()
        except (ArithmeticError, ValueError, TypeError):
            return np.nan, np.full(len(x), np.nan)

    return {label: evaluations(solver, function, problem.x0.ravel().astype(float)) for label, solver in SOLVERS.items()}


def cutest() -> None:
    with open(S2MPJ / "probinfo_python.csv") as table:
        names = [
            line["problem_name"]
            for line in csv.DictReader(table)
            if line["ptype"] == "u" and line["isfeasibility"] == "0" and int(line["dim"]) <= MOST_UNKNOWNS
        ]
    with multiprocessing.Pool(initializer=threadpool_limits, initargs=(1,)) as pool:
        results = list(filter(None, pool.map(cutest_costs, names, chunksize=1)))
    costs = {label: np.array([result[label] for result in results]) for label in SOLVERS}
    np.savez("cutest.npz", **costs)
    header(f"of {len(results)} problems", "solved", "SciPy's solved", "evaluations / SciPy's, where both solve")
    for mine, peer in [("l-bfgs", "L-BFGS-B"), ("bfgs", "BFGS"), ("two-vector", "L-BFGS-B")]:
        both = np.isfinite(costs[mine]) & np.isfinite(costs[peer])
        row(
            f"{mine} beside {peer}",
            *(np.isfinite(costs[label]).sum() for label in (mine, peer)),
            geometric_mean(costs[mine][both] / costs[peer][both]),
        )
    ax = secant.plot.performance_profile(costs, ax=Figure(figsize=(7, 4.5), layout="constrained").subplots())
    ax.set(xlim=(1, 16), title=f"Evaluations on {len(results)} CUTEst problems; SciPy's in capitals")
    secant.plot.save(ax.figure, "cutest.png")


def quartic(n: int, bend: float, condition: float = 1e4) -> Callable[[Any], Any]:
    """`½ xᵀD x + ¼ bend Σ xᵢ⁴ - Σ xᵢ`"""
    d = np.geomspace(1, condition, n)
    return lambda x: (((d / 2 + bend / 4 * x * x) * x * x - x).sum(), (d + bend * x * x) * x - 1)


def outside(solver: Callable[..., Any], n: int, iterations: int) -> float:
    """The seconds of an iteration that are not the objective's."""
    function, inside = quartic(n, 1), 0.0

    def timed(x: Any) -> Any:
        nonlocal inside
        start = time.perf_counter()
        answer = function(x)
        inside += time.perf_counter() - start
        return answer

    time.sleep(0.2)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        taken = solver(timed, np.zeros(n), maxiter=iterations).nit
    return (time.perf_counter() - start - inside) / taken


def overhead() -> None:
    header("rule", "n", "outside the objective, ms an iteration", "SciPy / Secant")
    for mine, peer, n, iterations in [
        ("l-bfgs", "L-BFGS-B", 10**3, 300),
        ("l-bfgs", "L-BFGS-B", 10**6, 50),
        ("bfgs", "BFGS", 2000, 20),
    ]:
        # SciPy's BFGS costs the same at every iteration, and Secant's grows, so that one runs longer.
        counts = {mine: 300 if mine == "bfgs" else iterations, peer: iterations}
        times = np.median(
            [[outside(SOLVERS[label], n, count) for label, count in counts.items()] for _ in range(3)], axis=0
        )
        row(mine, n, 1e3 * float(times[0]), float(times[1] / times[0]))


def two_vector() -> None:
    solvers = {
        "two-vector, unit steps": ours("two-vector", step="unit"),
        "two-vector, wolfe": SOLVERS["two-vector"],
        "cg": ours("cg"),
        "l-bfgs": SOLVERS["l-bfgs"],
    }
    header("evaluations; n = 100, condition 1e3, quartic term", *solvers)
    for bend in (0, 1e-6, 1e-3, 1, 1e3):
        row(
            bend,
            *map(functools.partial(evaluations, function=quartic(100, bend, 1e3), x0=np.zeros(100)), solvers.values()),
        )


if __name__ == "__main__":
    for benchmark in (two_vector, overhead, cutest):
        if is_chosen(benchmark.__name__):
            benchmark()
