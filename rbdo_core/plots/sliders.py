"""A figure with sliders, which is an ordinary picture wherever nobody can move them."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from rbdo_core.errors import InputError
from rbdo_core.progress import in_live_notebook


def slider(draw: Callable[..., Figure], /, **choices: Iterable[Any]) -> None:
    """Show the figure `draw(name=value, …)`, with a slider over the values given for each name.

    Each starts at the default of `draw` for it, or else at its last value. The picture is an
    output of its own, so it stays in the saved notebook and in its HTML, where widgets are dead.
    """
    import ipywidgets
    from IPython.display import display

    options = {name: list(values) for name, values in choices.items()}
    first = {name: _first(draw, name, values) for name, values in options.items()}

    def picture(values: dict[str, Any]) -> Figure:
        figure = draw(**values)
        if not isinstance(figure, Figure):
            raise InputError(f"slider needs a function that returns its Figure, not {figure!r}.")
        plt.close(figure)  # or the notebook would show it a second time
        return figure

    if not in_live_notebook():
        display(picture(first))
        return
    sliders = {
        name: ipywidgets.SelectionSlider(
            options=[(f"{v:g}" if isinstance(v, float) else str(v), v) for v in values],
            value=first[name],
            description=name.replace("_", " "),
            continuous_update=False,
            style={"description_width": "initial"},
            layout={"width": "32em"},
        )
        for name, values in options.items()
    }
    display(ipywidgets.VBox(list(sliders.values())))
    shown = display(picture(first), display_id=True)

    def redraw(_change: object) -> None:
        shown.update(picture({name: widget.value for name, widget in sliders.items()}))

    for widget in sliders.values():
        widget.observe(redraw, "value")


def _first(draw: Callable[..., Figure], name: str, values: list[Any]) -> Any:
    """The starting value. A default that is not among the values joins them."""
    if not values:
        raise InputError(f"The slider {name!r} has no values.")
    parameter = inspect.signature(draw).parameters.get(name)
    if parameter is None or parameter.default is parameter.empty:
        return values[-1]
    if parameter.default not in values:
        values[:] = sorted([*values, parameter.default])
    return parameter.default
