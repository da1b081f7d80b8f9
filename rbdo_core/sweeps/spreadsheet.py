"""CSV that is safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def csv_text(table: pd.DataFrame, *, index: bool = False) -> str:
    """The table as CSV, with an apostrophe before any text that would be run as a formula."""
    safe = table.rename(index=_inert, columns=_inert).rename_axis(
        index=list(map(_inert, table.index.names)), columns=list(map(_inert, table.columns.names))
    )
    for position, kind in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_inert))
    return str(safe.to_csv(index=index, lineterminator="\r\n"))  # so that a lone \r is quoted too


def write_csv(table: pd.DataFrame, path: Path) -> None:
    write_whole(path, csv_text(table).encode())


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that an interruption never leaves half of it."""
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(content)
    partial.replace(path)


def _inert(value: Any) -> Any:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    return f"'{value}" if is_formula else value
