"""Figures of a result. None of them evaluates the model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from rbdo_core.errors import InputError, check_choice
from rbdo_core.plots.style import CYCLE, MARKERS, axes_or_new, plain, series_colour

MOST_BARS = 15


def history(result: Any, *, against: str = "iteration", ax: Axes | None = None) -> Axes:
    """How a search went: the objective of a solution, the index of FORM, or the value of inverse
    FORM, against "iteration" or "evaluations". A dict of results by label draws a line for each.
    """
    check_choice("axis", against, ["iteration", "evaluations"])
    results = labelled(result)
    tables = {label: _part(found, "history") for label, found in results.items()}
    ax = axes_or_new(ax)
    for index, (label, table) in enumerate(tables.items()):
        figure = next((name for name in ("objective", "beta", "value") if name in table), None)
        if figure is None:
            raise InputError(f"The history of {label!r} is empty: its search took no step.")
        ax.plot(
            np.arange(len(table)) if against == "iteration" else table["evaluations"],
            table[figure],
            marker=MARKERS[index % len(MARKERS)],
            markersize=4,
            color=series_colour(label, index),
            label=plain(label) + ("" if results[label].converged else " (not converged)"),
        )
        ax.set(xlabel=against, ylabel=figure)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def importance(result: Any, *, ax: Axes | None = None) -> Axes:
    """Each random variable's share in the failure found by `form` or `sorm`, largest first.

    For a system's solution or probability, each mode's share of the risk.
    """
    modes = getattr(result, "shares", None)
    if "share" in getattr(result, "constraints", ()):
        modes = result.constraints.share.iloc[:-1]
    shares = (_part(result, "importance") if modes is None else modes).sort_values(ascending=False)
    if shares.isna().all():
        raise InputError(
            f"No failure point was found, so no variable has a share. {result.message}"
        )
    names, lengths = [plain(name) for name in shares.index], list(shares)
    if len(shares) > MOST_BARS:
        rest = lengths[MOST_BARS - 1 :]
        names[MOST_BARS - 1 :], lengths[MOST_BARS - 1 :] = [f"{len(rest)} others"], [sum(rest)]
    ax = axes_or_new(ax, height=1 + 0.3 * len(names))
    bars = ax.barh(names, lengths, color=CYCLE[0])
    ax.bar_label(bars, fmt="{:.1%}", padding=3)
    whole = "variance at the most probable failure point" if modes is None else "system's risk"
    ax.set(xlabel=f"share of the {whole}")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.margins(x=0.15)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax


def points(
    solution: Any, *, variables: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Where `solve` evaluated the model, the later the darker, seen along two `variables`.

    They default to the first design variables. Pass the `ax` of `design_space` to see the points
    against the boundaries.
    """
    table, design = _part(solution, "points"), _part(solution, "design")
    varied = [name for name in table if table[name].nunique() > 1]
    names = list(dict.fromkeys([*design.index, *varied]))[:2] if variables is None else variables
    if variables is None and len(names) < 2:
        raise InputError(
            "This solution's points vary in one variable at most. Samples are not kept."
        )
    if isinstance(names, str) or len(names) != 2:
        raise InputError(f"variables must be two of {list(table)}, not {names!r}.")
    for name in names:
        check_choice("variable", name, list(table))
    ax = axes_or_new(ax)
    across, up = (table[name].to_numpy() for name in names)
    failed, order = table.isna().any(axis=1).to_numpy(), np.arange(1, len(table) + 1)
    dots = ax.scatter(
        across[~failed], up[~failed], 24, order[~failed], cmap="viridis_r", edgecolors="k", lw=0.4
    )
    dots.set(zorder=3, clip_on=not ax.get_autoscale_on())
    ax.figure.colorbar(dots, ax=ax, label="evaluation", ticks=MaxNLocator(integer=True))
    if failed.any():
        ax.plot(across[failed], up[failed], "x", color=CYCLE[1], label="the model failed")
    if not ax.get_legend():  # which design_space has made, and marked the design
        if all(name in design for name in names):
            ax.plot(*design[list(names)], "*", ms=13, c=CYCLE[1], mec="k", zorder=4, label="design")
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=True)
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    return ax


def labelled(results: Any) -> dict[str, Any]:
    """One result, a list of them, or a dict by label, as a dict by label."""
    if isinstance(results, Mapping):
        return {str(label): result for label, result in results.items()}
    several = results if isinstance(results, list | tuple) else [results]
    labels = [getattr(result, "method", "search") for result in several]
    if len(set(labels)) < len(labels):
        labels = [f"{label} {i + 1}" for i, label in enumerate(labels)]
    return dict(zip(labels, several, strict=True))


def _part(result: Any, name: str) -> Any:
    if getattr(result, name, None) is None:
        source = "form or sorm" if name == "importance" else "solve"
        raise InputError(f"A {type(result).__name__} has no {name}. Pass the result of {source}.")
    return getattr(result, name)
