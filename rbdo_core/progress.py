"""A progress bar for a person who is watching, and none for logs, papermill and nbval."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from multiprocessing import parent_process
from typing import Any

MOMENT = 1.0  # seconds that a call may take with no sign of life


def progress(*, total: int | None, unit: str, initial: int = 0, delay: float = MOMENT) -> Any:
    """A tqdm bar, which appears after a moment and leaves nothing behind."""
    if in_live_notebook():
        from tqdm.auto import tqdm as bar

        return bar(total=total, unit=unit, initial=initial, delay=delay, leave=False)
    from tqdm import tqdm

    # disable=None asks for a terminal.
    return tqdm(total=total, unit=unit, initial=initial, delay=delay, leave=False, disable=None)


def in_live_notebook() -> bool:
    """Jupyter offers its kernel a keyboard; a program that runs a notebook does not."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    request = getattr(shell, "parent_header", None) or {}
    return bool(request.get("content", {}).get("allow_stdin"))


class _Count:
    """The bar is made only when it is due, so that a quick call pays nothing for it."""

    def __init__(self, shown: bool):
        self.calls = 0
        self.bar: Any = None
        self.due = time.monotonic() + MOMENT if shown else float("inf")


_count: ContextVar[_Count | None] = ContextVar("count", default=None)


@contextmanager
def counting(shown: bool = True) -> Iterator[None]:
    """Show how often the user's functions have run, within a block or a decorated function.

    Only the outermost one shows, and none in a worker, whose terminal is its parent's.
    """
    if _count.get():
        yield
        return
    count = _Count(shown and not parent_process())
    token = _count.set(count)
    try:
        yield
    finally:
        _count.reset(token)
        if count.bar is not None:
            count.bar.close()


def tick(calls: int = 1) -> None:
    """A user's function has run at so many more points."""
    if count := _count.get():
        count.calls += calls
        if count.bar is not None:
            count.bar.update(calls)
        elif time.monotonic() > count.due:
            count.bar = progress(total=None, unit=" calls", initial=count.calls, delay=0)
