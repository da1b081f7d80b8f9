"""`--cases FILE`: a table of parameter values, however a spreadsheet or a person saved it."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rbdo_core.errors import InputError, suggestion
from rbdo_core.study.running.parameters import Parameter
from rbdo_core.study.sweeping.text import UNREADABLE, decimal_mark, decode, readings

MOST_BYTES = 2_000_000

# The comma is last, so that in a file of one column 2,5 stays one number.
_DELIMITERS = ";\t|,"
_REMARKS = re.compile(r"(case|comment|description|label|memo|name|note|remark)s?|비고|메모|설명")
_SAVE_AGAIN = 'Save it as "CSV UTF-8".'


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_csv_cases(path: Path, parameters: Mapping[str, Parameter]) -> dict[str, list[Any]]:
    """The checked values of each parameter that has a column."""
    try:
        delimiter, header, rows = _table(_text(path), parameters)
        places = _places(header, rows, parameters)
        numeric = [i for name, i in places.items() if not isinstance(parameters[name].default, str)]
        proven = decimal_mark(_cell(row, i) for row in rows for i in numeric)
        # Where nothing proves the mark, 2,500 is 2.5 among semicolons, and 2.500 is elsewhere.
        usual = "," if delimiter == ";" and len(header.cells) > 1 else "."
        return {
            name: [_value(row, i, parameters[name], proven, usual) for row in rows]
            for name, i in places.items()
        }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _text(path: Path) -> str:
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"It is a workbook, and not CSV. {_SAVE_AGAIN}")
    if len(content) > MOST_BYTES:
        raise InputError(f"It is larger than the limit of {MOST_BYTES:,} bytes.")
    text = unicodedata.normalize("NFC", decode(content)).replace("\xa0", " ")
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def _table(text: str, parameters: Mapping[str, Parameter]) -> tuple[str, _Row, list[_Row]]:
    """The delimiter and the header are those that name the most parameters."""
    keys = set(map(_key, parameters))

    def fit(row: _Row) -> tuple[int, int]:
        named = [_key(cell) in keys for cell in row.cells if cell]
        return sum(named), -len(named)

    tables = {delimiter: rows for delimiter in _DELIMITERS if (rows := _rows(text, delimiter))}
    if not tables:
        raise InputError("It is empty.")
    delimiter = max(tables, key=lambda delimiter: max(map(fit, tables[delimiter])))
    header = max(tables[delimiter], key=fit)
    if not fit(header)[0]:
        first = tables[delimiter][0].cells[0][:40]
        raise InputError(
            f"No row names a parameter; the first begins {first!r}. {suggestion(first, parameters)}"
        )
    below = [row for row in tables[delimiter] if row.line > header.line]
    if not (rows := [row for row in below if row.cells != header.cells]):
        raise InputError(f"There is no case below the header on line {header.line}.")
    return delimiter, header, rows


def _rows(text: str, delimiter: str) -> list[_Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} is not CSV ({error}). {_SAVE_AGAIN}") from None
    return [row for row in rows if "".join(row.cells).strip(_DELIMITERS)]


def _key(name: str) -> str:
    return re.sub(r"[\s_#-]+", "", name).casefold()


def _places(header: _Row, rows: list[_Row], parameters: Mapping[str, Parameter]) -> dict[str, int]:
    """The column of each parameter. Any other but remarks is refused: it may be a misspelling."""
    places: dict[str, int] = {}
    for i in range(max(len(row.cells) for row in [header, *rows])):
        if title := _cell(header, i):
            if _REMARKS.fullmatch(_key(title)) and _key(title) not in map(_key, parameters):
                continue
            name = _named(title, parameters)
            if places.setdefault(name, i) != i:
                raise InputError(f"Line {header.line} has two columns for {name}.")
        elif (filled := [row for row in rows if _cell(row, i)]) and not _counts_rows(rows, i):
            raise InputError(
                f"Line {filled[0].line} has {filled[0].cells[i]!r} in column {i + 1}, which has no "
                "header. If a value holds a comma, put it in double quotes."
            )
    return places


def _named(title: str, parameters: Mapping[str, Parameter]) -> str:
    matches = [title] if title in parameters else [p for p in parameters if _key(p) == _key(title)]
    if len(matches) > 1:
        raise InputError(f"The column {title!r} could be any of {matches}. Spell it exactly.")
    if not matches:
        raise InputError(f"The column {title!r} is no parameter. {suggestion(title, parameters)}")
    return matches[0]


def _counts_rows(rows: list[_Row], column: int) -> bool:
    """Whether a column is the row numbers that pandas and R write first."""
    cells = [_cell(row, column) for row in rows]
    return column == 0 and any(cells == [str(i + k) for i in range(len(rows))] for k in (0, 1))


def _cell(row: _Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _value(row: _Row, column: int, parameter: Parameter, proven: str | None, usual: str) -> Any:
    text = _cell(row, column)
    try:
        if not text:
            raise InputError(f"{parameter.name} has no value. Its default is {parameter.source}.")
        if UNREADABLE in text:
            raise InputError(f"The encoding of {text!r} cannot be told. {_SAVE_AGAIN}")
        if not isinstance(parameter.default, str):
            text = _number(text, parameter, proven, usual)
        return parameter.accept(text)
    except InputError as error:
        raise InputError(f"Line {row.line}: {error}") from None


def _number(text: str, parameter: Parameter, proven: str | None, usual: str) -> str:
    """The text as Python writes a number, if it is one."""
    numbers = readings(text)
    if isinstance(parameter.default, list | tuple) and "," in text:
        if "," in numbers and (proven == "," or len(numbers) == 1) and usual == ",":
            raise InputError(
                f"{text!r} could be one number or a list. Write the list {parameter.name} in "
                "brackets, with decimal points: [2.5] or [2, 5]."
            )
        return text
    if len(set(numbers.values())) < 2:
        return next(iter(numbers.values()), text)
    if proven or usual in text:
        return numbers[proven or usual]
    if "." in text and isinstance(parameter.default, float) and abs(parameter.default) < 100:
        return numbers["."]  # such a parameter does not run to thousands
    raise InputError(
        f"{text!r} could be {numbers['.']} or {numbers[',']}. Write it without a thousands "
        "separator, or with one more decimal."
    )
