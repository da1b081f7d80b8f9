from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

import rbdo_core as rb
from rbdo_core import plots


def draw(step, width=0.25):
    figure = plt.figure()
    figure.suptitle(f"{step} {width}")
    return figure


@pytest.fixture
def shown(monkeypatch):
    """What a notebook would display, with updates appended."""
    outputs = []

    def display(output, **options):
        outputs.append(output)
        return SimpleNamespace(update=outputs.append)

    monkeypatch.setattr("IPython.display.display", display)
    return outputs


def test_a_batch_run_gets_one_picture_and_no_widget(shown):
    plots.slider(draw, step=range(4), width=[0.1, 0.5])
    (picture,) = shown
    assert isinstance(picture, Figure)
    assert picture.get_suptitle() == "3 0.25"
    assert not plt.get_fignums()


def test_moving_a_slider_redraws_the_picture(shown, monkeypatch):
    monkeypatch.setattr("rbdo_core.plots.sliders.in_live_notebook", lambda: True)
    plots.slider(draw, step=range(4), width=[0.1, 0.5])
    step, width = shown[0].children
    step.value, width.index = 1, 2
    assert [picture.get_suptitle() for picture in shown[1:]] == ["3 0.25", "1 0.25", "1 0.5"]


def test_a_function_that_returns_no_figure_is_refused():
    with pytest.raises(rb.InputError, match="returns its Figure"):
        plots.slider(lambda step: None, step=[1])
