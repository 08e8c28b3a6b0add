"""Evaluations and time to cut the gradient's largest entry by 1e6, with and without a sparse `B₀`.

`problems` runs the sparse problems, and `sizes` draws `docs/meshes.png`.
"""

import argparse
import resource
import time
from pathlib import Path
from typing import Any

import secant

from benchmarks.smooth import mesh_problems, smooth_problems

TUNED_ON = [getattr(smooth_problems, name) for name in ("inpainting", "surface", "springs", "crystal", "condensate")]
HELD_OUT = [getattr(mesh_problems, name) for name in ("glacier", "strip", "combustion", "magnet", "bar", "electrolyte")]
WAYS = ("default", "pattern", "auto")


def run(problem: smooth_problems.Problem, way: str) -> tuple[int, float]:
    """The evaluations, negative if the run stopped short, and the seconds."""
    fun: Any = problem[0]
    sparsity = fun.pattern() if way == "pattern" else {"default": None, "auto": "auto"}[way]
    gtol, start = 1e-6 * abs(fun(problem[1])[1]).max(), time.perf_counter()
    result = secant.minimize(*problem, jac=True, gtol=gtol, maxfun=4000, sparsity=sparsity)
    return result.nfev if result.success else -result.nfev, time.perf_counter() - start


def problems(rounds: int) -> None:
    """Prints a row for each problem, with the best of the interleaved times."""
    for make in TUNED_ON + HELD_OUT:
        problem = make()
        best = map(min, zip(*([run(problem, way) for way in WAYS] for _ in range(rounds)), strict=True))
        print(make.__name__, len(problem[1]), *(f"| {count} {seconds:.2f}" for count, seconds in best), flush=True)


def sizes() -> None:
    """The default runs on the smaller meshes only. The pattern goes first, so that the peak memory is its own."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
    for way, label, sides in [
        ("pattern", "sparsity=pattern", (52, 102, 200, 500, 1002)),
        ("auto", 'sparsity="auto"', (52, 102, 200, 500, 1002)),
        ("default", "the default", (52, 102, 200, 300)),
    ]:
        points = []
        for problem in map(smooth_problems.surface, sides):
            count, seconds = run(problem, way)
            points.append((len(problem[1]), count))
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
            print(way, *points[-1], f"{seconds:.2f} s, {peak} MB", flush=True)
        axes.loglog(*zip(*points, strict=True), "o-", label=label)
    axes.set(xlabel="unknowns", ylabel="evaluations")
    axes.legend()
    figure.savefig(Path(__file__).parents[2] / "docs/meshes.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["problems", "sizes"])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    problems(arguments.rounds) if arguments.what == "problems" else sizes()
