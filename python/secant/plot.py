"""Convergence curves and performance profiles. These need matplotlib, the `plot` extra."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from secant._files import replacing
from secant._linear.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "performance_profile", "save"]


def _axes(ax: "Axes | None", path: object) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("plots need matplotlib: install it, or Secant's plot extra") from None
    if path is not None:
        return Figure(figsize=(7, 4.5), layout="constrained").subplots()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, 4.5), layout="constrained")[1]


def _styles() -> Iterator[dict[str, Any]]:
    """Methods often coincide, so earlier lines are wider and later ones dashed."""
    dashes = itertools.cycle(["-", "--", "-.", ":"])
    return ({"linestyle": dash, "linewidth": max(2.6 - 0.35 * k, 1.2)} for k, dash in enumerate(dashes))


def _finish(ax: "Axes", path: str | os.PathLike[str] | None) -> "Axes":
    ax.grid(alpha=0.25)
    ax.legend()
    if path is not None:
        save(ax.figure, path)
    return ax


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    """Writes a figure in the format that its name ends in. An earlier file stays whole if that fails."""
    with replacing(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower() or "png", dpi=110)


def convergence(
    results: Result | Iterable[Result] | Mapping[str, Result],
    path: str | os.PathLike[str] | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws each residual norm, relative to its first, against the iteration. A triangle marks an exact 0."""
    if isinstance(results, Mapping):
        curves = list(results.items())
    else:
        curves = [(result.rule, result) for result in ([results] if isinstance(results, Result) else results)]
    ax = _axes(ax, path)
    ax.set(yscale="log", xlabel="iteration", ylabel="relative residual")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    for (label, result), style in zip(curves, _styles(), strict=False):
        history = result.history / (result.history[0] or 1)
        label += "" if result.converged else f" ({result.status})"
        (line,) = ax.plot(
            np.where(history > 0, history, np.nan), label=label, marker="." * (len(history) < 30), **style
        )
        if history[-1] == 0:
            ax.plot(
                result.iterations, 0, "v", color=line.get_color(), transform=ax.get_xaxis_transform(), clip_on=False
            )
            ax.update_datalim([(result.iterations, 1)])
    return _finish(ax, path)


def performance_profile(
    costs: Mapping[str, Sequence[float]], path: str | os.PathLike[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draws Dolan and Moré's profile: the share of problems that a solver does within τ times the best cost.

    `costs` gives each solver's cost on the same problems, with infinity or NaN for a failure.
    """
    if len({len(values) for values in costs.values()}) != 1:
        raise ValueError("every solver needs one cost for each problem")
    table = np.array(list(costs.values()), float)
    if not table.size or (table < 0).any():
        raise ValueError("there must be at least one problem, and no cost below 0")
    table[np.isnan(table)] = np.inf
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.where((table == table.min(axis=0)) & np.isfinite(table), 1, table / table.min(axis=0))
    end = 1.15 * ratios[np.isfinite(ratios)].max(initial=2)
    ax = _axes(ax, path)
    for label, row, style in zip(costs, ratios, _styles(), strict=False):
        taus = np.unique([1, *row[np.isfinite(row)], end])
        ax.step(taus, [np.mean(row <= tau) for tau in taus], where="post", label=label, **style)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(0, 1.02), xlabel="τ, cost relative to the best", ylabel="share of problems")
    return _finish(ax, path)
