"""Figures of problems and results, each in one call. Each returns its Axes, to be drawn on."""

from rbdo_core.plots.results import history, importance, points
from rbdo_core.plots.sliders import slider
from rbdo_core.plots.space import design_space
from rbdo_core.plots.style import colour, use_style
from rbdo_core.plots.sweeps import sweep

__all__ = [
    "colour",
    "design_space",
    "history",
    "importance",
    "points",
    "slider",
    "sweep",
    "use_style",
]
