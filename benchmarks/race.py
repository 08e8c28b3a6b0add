"""race.py [multigrid|cholesky|default] [PROBLEM...]: time to the answer on large problems, beside the specialists.

Each run is a process of its own, and the entrants take turns. A problem may also be a file like those that
are kept in `target/field`. A peer that is far behind in the first round sits out the others. With no arguments, it
draws time_to_answer.png.
"""

import argparse
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import secant
from field import problems
from launchers import on_ranks
from matplotlib.figure import Figure
from timing import geometric_mean, header, row

HERE = Path(__file__).parent
FOLDER = HERE.parent / "target/field"
#: For each of Secant's entrants: its peers, and its problems.
RACES = {
    "multigrid": ("amgcl,hypre,gamg,apxchol", "poisson reservoir photo heat dual hubs pipe beam"),
    "cholesky": ("pardiso,cholmod", "pipe beam heat matte photo rotated plate"),
    "default": ("amgcl,hypre,gamg,apxchol,pardiso,cholmod", " ".join(problems.NAMES)),
}
PEERS = {
    "amgcl": "AMGCL",
    "hypre": "hypre",
    "gamg": "GAMG",
    "apxchol": "apxchol",
    "pardiso": "PARDISO",
    "cholmod": "CHOLMOD",
}
#: A solver's own residual may differ a little from the true one.
MOST_RESIDUAL = 2e-8


def run(entrant: str, path: Path, cap: float) -> dict[str, float]:
    """Its figures, or none if it failed, missed the tolerance or took over `cap` seconds. `name@4` is on 4 ranks."""
    python, environment = [sys.executable], {}
    if ranks := entrant.partition("@")[2]:
        python, entrant = on_ranks(int(ranks)), entrant.removesuffix(ranks)
    if entrant in ("hypre", "gamg"):
        launcher = ["mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe", "-n", str(os.cpu_count())]
        python = [*launcher, shutil.which("python3", path=os.defpath)]
        listing = subprocess.check_output(["dpkg", "-L", "python3-petsc4py-real3.18"], text=True).split()
        home = next(line for line in listing if line.endswith("-real/lib/python3/dist-packages"))
        environment = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": home}
    command = [*python, HERE / "field/entrants.py", entrant, path, str(math.ceil(cap))]
    output = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment).stdout
    reports = [json.JSONDecoder().raw_decode(text)[0] for text in output.split("RESULT ")[1:]]
    if not reports or reports[0]["residual"] > MOST_RESIDUAL:
        return {}
    return reports[0] | {name: max(report[name] for report in reports) for name in ("seconds", "memory")}


def race(own: list[str], peers: list[str], path: Path, rounds: int) -> dict[str, dict[str, float]]:
    """Each entrant's run with the median time."""
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in own + peers}
    best = 40.0
    for turn in range(rounds):
        for name, done in runs.items():
            if turn == 0 or (done and (name in own or done[0]["seconds"] < 1.3 * best)):
                done += filter(None, [run(name, path, 60 if name in own else 2 * best)])
                best = min([best, *(figures["seconds"] for figures in done if name in peers)])
    middle = {
        name: statistics.median_high(figures["seconds"] for figures in done) for name, done in runs.items() if done
    }
    return {name: next(figures for figures in runs[name] if figures["seconds"] == middle[name]) for name in middle}


def draw(times: dict[str, tuple[float, str, float]]) -> None:
    """For each problem: Secant's seconds, the best peer, and its seconds."""
    ax, (ours, peers, theirs) = (
        Figure(figsize=(8, 5.6), layout="constrained").subplots(),
        zip(*times.values(), strict=True),
    )
    places = range(len(times))
    bars = ax.barh([place - 0.2 for place in places], ours, 0.4, label="secant.solve(A, b)")
    ax.bar_label(bars, [f"{own:.2f}" for own in ours], padding=3, fontsize=8)
    bars = ax.barh([place + 0.2 for place in places], theirs, 0.4, color="0.7", label="the fastest of six specialists")
    ax.bar_label(
        bars, [f"{time:.2f} {PEERS[peer]}" for peer, time in zip(peers, theirs, strict=True)], padding=3, fontsize=8
    )
    ax.set_yticks(places, [f"{problems.TITLES[name]} ({name})" for name in times])
    ax.set(
        xlabel="seconds to a residual of 1e-8 on two cores, set-up included", xmargin=0.2, ymargin=0.01, yinverted=True
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="best")
    secant.plot.save(ax.figure, "time_to_answer.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("entrant", nargs="?", default="default", choices=RACES)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--peers", help="with commas between them")
    parser.add_argument("--also", default="", help="more of Secant's entrants, such as multigrid-1 on one thread")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    usual_peers, usual_problems = RACES[options.entrant]
    peers = list(filter(None, (usual_peers if options.peers is None else options.peers).split(",")))
    own, times = [options.entrant, *filter(None, options.also.split(","))], {}
    header("Problem", *own, "iterations", "memory / CSR", *peers, "best peer's memory", "best peer / Secant")
    for name in options.problems or usual_problems.split():
        path = Path(name) if name.endswith(".npz") else problems.assembled(name, FOLDER)
        found = race(own, peers, path, options.rounds)
        ours = found.get(own[0], {"seconds": math.inf, "iterations": "–", "memory": "–"})
        winner = min(found.keys() & peers, key=lambda peer: found[peer]["seconds"], default="")
        best = found.get(winner, ours)
        times[name] = ours["seconds"], winner, best["seconds"]
        seconds = [[found[name]["seconds"] if name in found else "–" for name in names] for names in (own, peers)]
        row(
            path.stem,
            *seconds[0],
            ours["iterations"],
            ours["memory"],
            *seconds[1],
            best["memory"],
            best["seconds"] / ours["seconds"],
        )
    ratios = [theirs / ours for ours, _, theirs in times.values()]
    print(f"\nbest peer / Secant: {geometric_mean(ratios):.2f} in the geometric mean, and at least {min(ratios):.2f}")
    if len(sys.argv) == 1:
        draw(times)


if __name__ == "__main__":
    main()
