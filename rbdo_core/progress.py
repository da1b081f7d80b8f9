"""A progress bar for a person who is watching, and none for logs, papermill and nbval."""

import sys
from typing import Any


def progress(*, total: int | None, unit: str, initial: int = 0) -> Any:
    """A tqdm bar, which appears after a second and leaves nothing behind."""
    if in_live_notebook():
        from tqdm.auto import tqdm as bar

        return bar(total=total, unit=unit, initial=initial, delay=1, leave=False)
    from tqdm import tqdm

    # disable=None asks for a terminal.
    return tqdm(total=total, unit=unit, initial=initial, delay=1, leave=False, disable=None)


def in_live_notebook() -> bool:
    """Jupyter offers its kernel a keyboard; a program that runs a notebook does not."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    request = getattr(shell, "parent_header", None) or {}
    return bool(request.get("content", {}).get("allow_stdin"))
