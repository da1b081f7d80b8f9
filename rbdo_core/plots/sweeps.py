"""A sweep's results against a parameter, with every case that cannot be trusted marked."""

from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rbdo_core.errors import InputError, check_choice
from rbdo_core.plots.style import COLOURS, CYCLE, MARKERS, axes_or_new, plain

ALARM = "#C62828"
LINE_COLOURS = [CYCLE[i] for i in (0, 3, 2, 4, 5, 6)] + ["#332288", "#999933"]  # none is red
MOST_TICKS = 12
MOST_MARKERS = 40  # on one line, beyond which they would hide it
WIDE_RANGE = 200  # the ratio of greatest to least that calls for a logarithmic axis


@dataclass(frozen=True)
class Points:
    """A row for each point, numbered from 0. Those that agree in `by` make a line."""

    x: pd.Series
    y: pd.Series
    by: pd.DataFrame
    failed: pd.Series
    unconverged: pd.Series


def sweep(
    table: pd.DataFrame,
    y: str,
    x: str | None = None,
    *,
    by: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The column `y` of a sweep's table against `x`, with a line for each value of `by`.

    `x` defaults to the first numeric parameter that varies, and `by` to the others. A case that
    did not converge is a red cross off the line, and one that failed a red mark on the axis.
    """
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("plots.sweep takes the table that rb.sweep returns, with its rows.")
    table = table.reset_index(drop=True)
    lines = [by] if isinstance(by, str) else list(by or [])
    for name in [y, *([] if x is None else [x]), *lines]:
        check_choice("column", name, list(table))
    varied = _parameters(table, y)
    free = [name for name in varied if name not in lines] or varied
    first = next((name for name in free if numbers(table[name]) is not None), free[0])
    x = x or first
    if by is None:
        lines = [name for name in varied if name != (x if x in varied else first)]
    if (up := numbers(table[y])) is None:
        raise InputError(f"The column {y!r} does not hold numbers, so it cannot be drawn.")
    failed = _has_text(table.get("error", pd.Series(None, table.index)))
    return draw(Points(table[x], up, table[lines], failed, unconverged(table)), axes_or_new(ax))


def draw(points: Points, ax: Axes) -> Axes:
    across, up = _place(ax, points.x), points.y
    trusted = up.mask(points.failed | points.unconverged)
    _draw_lines(ax, points.by, across, trusted, join=numbers(points.x) is not None)
    if _is_wide(up[~points.failed]):
        ax.set_yscale("log")
    _mark_trouble(ax, across, up, points.failed, points.unconverged & ~points.failed)
    ax.set(xlabel=plain(points.x.name), ylabel=plain(up.name))
    if (entries := ax.get_legend_handles_labels())[0]:
        ax.legend(*entries, frameon=True)  # or its marks would pass for cases
    return ax


def unconverged(table: pd.DataFrame) -> pd.Series:
    """The rows with a warning, or in which any result says that it has not converged."""
    doubtful = pd.Series(False, index=table.index)
    for name in table:
        if str(name).rpartition(".")[2] == "converged":
            doubtful |= table[name].map(str).isin(["False", "0", "0.0"])
        elif name in ("warning", "sweep.warning"):
            doubtful |= _has_text(table[name])
    return doubtful


def _has_text(column: pd.Series) -> pd.Series:
    return pd.Series([isinstance(v, str) and v != "" for v in column], column.index, bool)


def _parameters(table: pd.DataFrame, y: str) -> list[str]:
    """The leading columns that vary, as many as it takes to tell the cases apart."""
    leading = list(table)[: max(list(table).index(y), 1)]
    text = table[leading].map(str)
    varied: list[str] = []
    told_apart = 1
    for name in leading:
        if (distinct := len(text[[*varied, name]].drop_duplicates())) > told_apart:
            varied, told_apart = [*varied, name], distinct
    return varied or leading[:1]


def numbers(column: pd.Series) -> pd.Series | None:
    """The column as floats, or None if it holds anything but numbers and gaps."""
    if any(isinstance(value, str | list | tuple | dict) for value in column):
        return None
    try:
        return pd.to_numeric(column).astype(float)
    except (TypeError, ValueError, OverflowError):
        return None


def _is_wide(values: pd.Series) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.min() > 0 and values.max() > WIDE_RANGE * values.min())


def _place(ax: Axes, column: pd.Series) -> pd.Series:
    """Where each case stands on the x axis: at its number, or else in order of appearance."""
    values = numbers(column)
    if (
        values is not None
        and not isinstance(column[0], bool | np.bool_)
        and np.isfinite(values).all()
    ):
        distinct = np.unique(values)
        if _is_wide(values) and np.median(distinct) < distinct.mean() / 2:  # and not evenly spaced
            ax.set_xscale("log")
        elif (values % 1 == 0).all():
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        return values
    places, names = pd.factorize(column.map(str))
    ticks = range(0, len(names), -(-len(names) // MOST_TICKS))
    labels = [plain(names[tick][:24]) for tick in ticks]
    ax.set_xticks(ticks, labels)
    if len(labels) * max(map(len, labels)) > 40:  # characters that fit side by side
        ax.set_xticklabels(labels, rotation=30, ha="right")
    ax.set_xlim(-0.5, len(names) - 0.5)
    return pd.Series(places)


def _draw_lines(ax: Axes, by: pd.DataFrame, across: pd.Series, up: pd.Series, join: bool) -> None:
    words = by.map(lambda value: f"{value:.6g}" if isinstance(value, float) else str(value))
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, key in enumerate(words.to_numpy()):
        groups.setdefault(tuple(key), []).append(row)
    groups = {key: rows for key, rows in groups.items() if up[rows].notna().any()}
    titles = ["" if numbers(by[name]) is None else f"{name} = " for name in by]
    scale = numbers(by.iloc[:, 0]) if len(groups) > len(LINE_COLOURS) else None
    if scale is not None:
        shades = mpl.cm.ScalarMappable(mpl.colors.Normalize(scale.min(), scale.max()), "viridis")
        ax.figure.colorbar(shades, ax=ax, label=plain(by.columns[0]))
    for index, (key, rows) in enumerate(groups.items()):
        rows = sorted(rows, key=across.__getitem__)
        colour = LINE_COLOURS[index % len(LINE_COLOURS)]
        if len(key) == 1:
            colour = COLOURS.get(key[0].lower(), colour)
        named = ", ".join(title + word for title, word in zip(titles, key, strict=True))
        is_line = join and across[rows].is_unique
        is_dense = is_line and max(len(rows), len(groups)) > MOST_MARKERS and len(rows) > 1
        ax.plot(
            across[rows],
            up[rows],
            linestyle="-" if is_line else "none",
            marker=MARKERS[index % len(MARKERS)] if scale is None else ".",
            markersize=2 if is_dense else 6,
            fillstyle="none" if len(groups) > 1 and scale is None else "full",  # lines may coincide
            color=colour if scale is None else shades.to_rgba(scale[rows[0]]),
            label=plain(named[:48]) if scale is None and len(groups) <= MOST_TICKS else "",
        )


def _mark_trouble(
    ax: Axes, across: pd.Series, up: pd.Series, failed: pd.Series, doubtful: pd.Series
) -> None:
    finite = np.isfinite(up)
    # The axis must reach every case, even one that has nothing to draw.
    ax.update_datalim(np.c_[across, np.ones(len(across))], updatey=False)
    ax.autoscale_view()
    if (placed := doubtful & finite).any():
        ax.plot(across[placed], up[placed], "x", c=ALARM, ms=9, mew=2.2, label="not converged")
    on_axis = {
        "failed": ("^", ALARM, failed),
        "not converged, no value": ("x", ALARM, doubtful & ~finite),
        "no finite value": ("o", "grey", ~(finite | failed | doubtful)),
    }
    for label, (marker, colour, rows) in on_axis.items():
        if rows.any():
            bottom = ax.get_xaxis_transform()
            (marks,) = ax.plot(across[rows], [0] * rows.sum(), marker, transform=bottom)
            marks.set(label=label, color=colour, markersize=8, clip_on=False, zorder=3)
