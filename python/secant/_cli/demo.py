"""`secant demo`."""

import sys
import time

import click
import numpy as np
from scipy.sparse.linalg import cg

import secant


@click.command()
@click.option(
    "--side", type=click.IntRange(2, 400), default=100, show_default=True, help="Points along each side of the cube."
)
def demo(side: int) -> None:
    """Solve a diffusion problem of a million unknowns, beside SciPy's cg."""
    A = secant.gallery.grid((side, side, side))
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    click.echo(f"Diffusion on a {side}³ grid: {len(b):,} unknowns, {A.nnz:,} entries, solved to 1e-8")

    def report(name: str, x: np.ndarray, iterations: int, seconds: float) -> None:
        residual = np.linalg.norm(b - A @ x) / np.linalg.norm(b)
        click.echo(f"  {name:24} {seconds:7.2f} s  {iterations:5} iterations  residual {residual:.1e}")

    result = secant.solve(A, b)
    report("secant.solve", result.x, result.iterations, result.seconds)
    steps: list[None] = []
    start = time.perf_counter()
    x, _ = cg(A, b, rtol=1e-8, callback=lambda _: steps.append(None))
    seconds = time.perf_counter() - start
    report("scipy.sparse.linalg.cg", x, len(steps), seconds)
    click.echo(f"SciPy took {seconds / result.seconds:.1f} times as long.")
    sys.exit(0 if result.converged else 1)
