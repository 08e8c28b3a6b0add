"""The experiment of Ek and Forsgren (2021, section 5) on Newton systems: Tables 2 and 3, and the profiles.

Usage: python benchmarks/paper_sequences.py [profiles.png]
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import secant
from matplotlib.figure import Figure
from scipy.sparse.linalg import spsolve
from secant import preconditioners, rules
from timing import header, row
from workloads import data_folder

POWERS = {"1/2": 1 / 2, "2/3": 2 / 3, "21/30": 21 / 30}
LIMITED = {"L-BFGS": rules.LBFGS, "symPCGs": rules.SymPCGs, "Vsr1": rules.Vsr1}


class Run(NamedTuple):
    """A `Result` would keep its rule's whole memory alive."""

    n: int
    iterations: int
    status: secant.Status


def systems() -> Iterator[tuple[Any, Any, Any]]:
    """Each matrix and right-hand side, with the matrix before it in its sequence."""
    for path in sorted(data_folder("sequences").glob("*.npz")):
        with np.load(path) as arrays:
            previous = None
            for j in range(int(arrays["count"])):
                b = arrays[f"b_{j}"]
                A = sp.csr_array(
                    tuple(arrays[f"{part}_{j}"] for part in ("data", "indices", "indptr")), shape=(len(b),) * 2
                )
                yield A, b, previous
                previous = A


def memory(n: int, power: float) -> int:
    return int(n**power + 1e-9)


def runs(A: Any, b: Any, M: Any, accuracy: str) -> dict[str, Run]:
    direct = np.linalg.norm(b - A @ spsolve(A.tocsc(), b)) / np.linalg.norm(b)
    methods = {"BFGS": rules.BFGS(), "PCG": rules.CG()}
    methods |= {
        f"{name} {label}": rule(memory(len(b), power))
        for name, rule in LIMITED.items()
        for label, power in POWERS.items()
    }
    rtol = 1e-5 if accuracy == "low" else max(direct, 1e-12)
    solved = (secant.solve(A, b, rule=rule, M=M, rtol=rtol, maxiter=5 * len(b)) for rule in methods.values())
    return {name: Run(len(b), result.iterations, result.status) for name, result in zip(methods, solved, strict=True)}


def mean_basis(results: list[Run], power: float) -> float:
    """The mean size of the reduced Hessian over all iterations, relative to m: at iteration k it is min(k + 1, m)."""
    sizes = [np.minimum(np.arange(1, result.iterations + 1) / memory(result.n, power), 1) for result in results]
    return float(np.concatenate(sizes).mean())


warnings.simplefilter("ignore", secant.ConvergenceWarning)
cases = {}
for base in ("identity", "previous Hessian"):
    chosen = [
        (A, b, None if base == "identity" else preconditioners.Cholesky(B))
        for A, b, B in systems()
        if B is not None or base == "identity"
    ]
    for accuracy in ("low", "high"):
        solved = [runs(*system, accuracy) for system in chosen]
        cases[base, accuracy] = {name: [results[name] for results in solved] for name in solved[0]}

print("Table 2: mean iterations a system. Lists are for m = n^(1/2), n^(2/3), n^(21/30).")
header("B₀", "accuracy", "systems", "BFGS", "PCG", *LIMITED, "at the cap, PCG", "at the rounding floor, PCG")
for case, results in cases.items():
    means = {name: f"{np.mean([result.iterations for result in solved]):.1f}" for name, solved in results.items()}
    limited = [", ".join(means[f"{name} {label}"] for label in POWERS) for name in LIMITED]
    ends = [
        sum(result.status == status for result in results["PCG"]) for status in ("max_iterations", "precision_limit")
    ]
    row(*case, len(results["PCG"]), means["BFGS"], means["PCG"], *limited, *ends)

print("\nTable 3: mean size of the reduced Hessian, relative to m.")
header("B₀", "accuracy", "symPCGs", "Vsr1")
for case, results in cases.items():
    row(
        *case,
        *(
            ", ".join(f"{mean_basis(results[f'{name} {label}'], power):.3f}" for label, power in POWERS.items())
            for name in ("symPCGs", "Vsr1")
        ),
    )

figure = Figure(figsize=(13, 12), layout="constrained")
for axes, (case, results) in zip(figure.subplots(4, 3), cases.items(), strict=True):
    for ax, label in zip(axes, POWERS, strict=True):
        names = {name.partition(" ")[0]: name for name in results if name.partition(" ")[2] in ("", label)}
        costs = {
            short: [result.iterations if result.status == "converged" else np.inf for result in results[name]]
            for short, name in names.items()
        }
        secant.plot.performance_profile(costs, ax=ax).set_title(
            f"{case[0]}, {case[1]} accuracy, m = n^({label})", fontsize=10
        )
secant.plot.save(figure, sys.argv[1] if len(sys.argv) > 1 else "profiles.png")
