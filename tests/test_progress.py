import io
import sys
from types import SimpleNamespace

import pytest

from rbdo_core.progress import progress


@pytest.mark.parametrize(
    ("terminal", "keyboard", "shown"),
    [(True, None, True), (False, True, True), (False, False, False)],
)
def test_the_bar_is_for_terminals_and_live_notebooks_only(monkeypatch, terminal, keyboard, shown):
    import tqdm.auto  # noqa: F401  (before IPython is replaced)

    shell = SimpleNamespace(parent_header={"content": {"allow_stdin": keyboard}})
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    sys.stderr.isatty = lambda: terminal
    with progress(total=3, unit="case") as bar:
        assert bar.disable != shown
