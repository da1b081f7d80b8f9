"""One look for every figure, from Okabe & Ito's and Paul Tol's colour-blind-safe palettes."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from rbdo_core.errors import check_choice

CYCLE = ["#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000"]
MARKERS = "osD^vP<>Xph"
GREY = "#777777"

# Methods that meet in one figure are far apart. Those of different papers may be close.
COLOURS = {
    "paper": "#000000",
    "exact": "#000000",
    "monte-carlo": GREY,
    # searches for the most probable point
    "hlrf": "#D55E00",
    "modified-hlrf": "#0072B2",
    "sqp": "#009E73",
    # moments
    "full-factorial": "#332288",
    "dr": "#E69F00",
    "idr": "#0072B2",
    "zhao-ono": "#CC79A7",
    "bivariate": "#009E73",
    "famm": "#56B4E9",
    # design
    "deterministic": GREY,
    "auto": "#332288",
    "sampling": "#AA4499",
    "ria": "#88CCEE",
    "pma": "#44AA99",
    "sora": "#117733",
    "pearson": "#999933",
    "maxent": "#882255",
    "ffd": "#CC79A7",
    "olhd": "#E69F00",
    "cbs": "#56B4E9",
    "ibs": "#009E73",
    "ecbs": "#0072B2",
    "adaptive": "#D55E00",
}

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": plt.cycler(color=CYCLE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "figure.dpi": 100,
    "figure.figsize": (6.4, 4.0),
    "grid.color": "#E5E5E5",
    "legend.fontsize": "small",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 5,
}


def use_style() -> None:
    """Give the style to every figure from here on."""
    plt.style.use(STYLE)


def colour(method: str) -> str:
    """The colour of a method, by its `method=` name; also of "paper" and "exact"."""
    check_choice("method", method, COLOURS)
    return COLOURS[method]


def series_colour(label: str, index: int) -> str:
    """A method's own colour if the label names one, or else the next of the cycle."""
    return COLOURS.get(label.lower(), CYCLE[index % len(CYCLE)])


def axes_or_new(ax: Axes | None, height: float = 4.0) -> Axes:
    return ax or plt.subplots(figsize=(6.4, height), layout="constrained")[1]


def plain(text: object) -> str:
    """A user's name as a label: matplotlib would read what stands between dollars as TeX."""
    return str(text).replace("$", r"\$")
