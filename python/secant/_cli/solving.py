"""`secant solve` and `secant compare`."""

import importlib.util
import json
import os
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

import secant
from secant._cli import problems
from secant._files import check_writable
from secant._plugins.registry import registry


def _check_outputs(output: str | None, plot: str | None, inputs: list[str | None], *, floats: bool) -> None:
    """Before the solve, so that no work is lost to a slip."""
    if output is not None:
        check_writable(output, floats=floats)
    if plot is not None:
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError("--plot needs matplotlib: install it, or Secant's plot extra")
        if Path(plot).suffix.lower() not in (".png", ".svg", ".pdf") or not Path(plot).parent.is_dir():
            raise ValueError(f"{plot}: a plot must be a .png, .svg or .pdf file in a folder that exists")
    for target in filter(os.path.exists, filter(None, [output, plot])):
        for source, _ in map(problems.located, filter(None, inputs)):
            if os.path.samefile(source, target):
                raise ValueError(f"{target}: it is an input, which is never overwritten")


def _describe(result: secant.Result) -> str:
    lines = {
        "status": result.status,
        "message": result.message,
        "method": f"{result.rule}, preconditioner {result.preconditioner}",
        "iterations": f"{result.iterations} ({result.matvecs} products)",
        "residual": f"{result.residual_norm:.3e}",
        "seconds": f"{result.seconds:.3g}",
    }
    return "\n".join(f"{name:11} {value}" for name, value in lines.items())


@click.command()
@click.option("-o", "--output", metavar="FILE", help="Write x: .mtx, .npy, .csv or .txt.")
@click.option("--rule", metavar="NAME", default="auto", help="The update rule, such as cg or vsr1:memory=100.")
@click.option("--progress/--no-progress", default=None, help="Show a progress bar; by default on a terminal.")
@problems.problem_options
def solve(
    matrix: str,
    rhs: str | None,
    x0: str | None,
    output: str | None,
    plot: str | None,
    as_json: bool,
    progress: bool | None,
    **options: Any,
) -> None:
    """Solve A x = b. Without B_FILE, b = A·1/√n. FILE:NAME picks one array from a file of several."""
    _check_outputs(output, plot, [matrix, rhs, options["coordinates"]], floats=options["precision"] is None)
    options["coordinates"] = problems.read_coordinates(options["coordinates"], options["decimal"])
    A, b, start = problems.read(matrix, rhs, x0, options["precision"], options.pop("decimal"))
    interrupt = None
    try:
        # What a plugin prints must not spoil the JSON.
        with redirect_stdout(sys.stderr if as_json else sys.stdout):
            result = secant.solve(
                A, b, start, progress=sys.stderr.isatty() if progress is None else progress, **options
            )
    except KeyboardInterrupt as error:
        interrupt, partial = error, getattr(error, "result", None)
        if partial is None:
            raise
        result = partial
    if output is not None:
        secant.write_vector(output, result.x)
    click.echo(json.dumps(result.to_dict()) if as_json else _describe(result))
    if interrupt is not None:
        raise interrupt
    if plot is not None:
        secant.plot.convergence(result, plot)
    sys.exit(0 if result.converged else 1)


def _rule_names(text: str) -> list[str]:
    """Splits at the commas that come before a name, not at those between a rule's parameters."""
    return [name.strip() for name in re.split(r",(?=\s*[A-Za-z][\w-]*\s*(?:[:,]|$))", text.strip(" ,"))]


@click.command()
@click.option(
    "--rules", metavar="NAMES", default="cg,two-vector,l-bfgs,bfgs", show_default=True, help="The rules to compare."
)
@problems.problem_options
def compare(
    matrix: str, rhs: str | None, x0: str | None, rules: str, plot: str | None, as_json: bool, **options: Any
) -> None:
    """Solve one system with several rules, and print a table."""
    _check_outputs(None, plot, [matrix, rhs, options["coordinates"]], floats=True)
    names = _rule_names(rules)
    step = options["step"]
    is_inexact = step is not None and not isinstance(registry.resolve(secant.StepPolicy, step)[1], secant.steps.Exact)
    for name in names:
        if registry.resolve(secant.Rule, name)[1].needs_exact_steps and is_inexact:
            raise ValueError(f"the rule {name} needs exact steps: leave it out, or leave --step unset")
    options["coordinates"] = problems.read_coordinates(options["coordinates"], options["decimal"])
    A, b, start = problems.read(matrix, rhs, x0, options["precision"], options.pop("decimal"))
    results, width = {}, max(map(len, [*names, "rule"]))
    for name in names:
        with redirect_stdout(sys.stderr if as_json else sys.stdout):
            result = results[name] = secant.solve(A, b, start, rule=name, **options)
        if not as_json:
            if len(results) == 1:
                click.echo(f"{'rule':{width}}  {'M':8}  {'status':21}  iterations  products   residual   seconds")
            counts = f"{result.iterations:10}  {result.matvecs:8}  {result.residual_norm:9.2e}  {result.seconds:8.3g}"
            click.echo(f"{name:{width}}  {result.preconditioner:8}  {result.status:21}  {counts}")
    if as_json:
        click.echo(json.dumps({name: result.to_dict() for name, result in results.items()}))
    if plot is not None:
        secant.plot.convergence(results, plot)
    sys.exit(0 if all(result.converged for result in results.values()) else 1)
