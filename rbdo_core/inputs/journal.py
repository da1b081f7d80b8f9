"""A file of finished evaluations, so that a killed run repeats none of them.

Format 1 is JSON Lines. The first line is {"journal": "rbdo_core", "version": 1, "variables": […]}.
Each later one has "x", the values of those variables, and either "y" (a number, or numbers by
name; "nan", "inf" and "-inf" are written as text) or "error".
"""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from rbdo_core.errors import InputError

VERSION = 1

# What one evaluation gave: its outputs by name ("" for a lone number), or why it failed.
Outcome: TypeAlias = dict[str, float] | str


class Journal:
    def __init__(self, path: Path, variables: Sequence[str]):
        self.path, self.variables = path, sorted(variables)
        self._outcomes: dict[tuple[float, ...], Outcome] = {}
        header = _line({"journal": "rbdo_core", "version": VERSION, "variables": self.variables})
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"The journal {path} cannot be opened: {error.strerror}.") from error
        if len(content) < len(header) and header.startswith(content):  # new, or torn at once
            self._append(header[len(content) :])
        else:
            self._load(content)

    def get(self, point: Mapping[str, float]) -> Outcome | None:
        return self._outcomes.get(self._key(point))

    def record(self, point: Mapping[str, float], outcome: Outcome) -> None:
        self._outcomes[self._key(point)] = outcome
        self._append(_line({"x": self._key(point), **_encode(outcome)}))

    def _key(self, point: Mapping[str, float]) -> tuple[float, ...]:
        return tuple(float(point[name]) for name in self.variables)

    def _append(self, lines: bytes) -> None:
        with self.path.open("ab") as file:
            file.write(lines)
            file.flush()
            os.fsync(file.fileno())

    def _load(self, content: bytes) -> None:
        header, *lines = content.split(b"\n")
        self._check(header)
        for number, line in enumerate(lines, start=2):
            try:
                if line.strip():
                    entry = json.loads(line)
                    point = dict(zip(self.variables, entry["x"], strict=True))
                    self._outcomes[self._key(point)] = _decode(entry)
            except (ValueError, KeyError, TypeError):
                if any(later.strip() for later in lines[number - 1 :]):
                    raise InputError(
                        f"Line {number} of the journal {self.path} is damaged. Delete that line "
                        "to keep the other evaluations."
                    ) from None
                # The run was killed while it wrote its last line.
                os.truncate(self.path, content.rindex(line))
                return
        if not content.endswith(b"\n"):
            self._append(b"\n")

    def _check(self, first_line: bytes) -> None:
        try:
            header = json.loads(first_line)
            is_journal = header["journal"] == "rbdo_core"
            version, variables = header["version"], header["variables"]
        except (ValueError, KeyError, TypeError):
            is_journal = False
        if not is_journal:
            raise InputError(f"{self.path} exists and is not a journal. Name another file.")
        if version != VERSION:
            raise InputError(
                f"The journal {self.path} has format version {version}, and this release reads "
                f"version {VERSION}. Upgrade rbdo_core."
            )
        if variables != self.variables:
            raise InputError(
                f"The journal {self.path} is of the variables {variables}, not {self.variables}. "
                "Give each model its own journal."
            )


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry).encode() + b"\n"


def _encode(outcome: Outcome) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"error": outcome}
    y = {name: value if math.isfinite(value) else str(value) for name, value in outcome.items()}
    return {"y": y.get("", y)}


def _decode(entry: dict[str, Any]) -> Outcome:
    if "error" in entry:
        return str(entry["error"])
    y = entry["y"] if isinstance(entry["y"], dict) else {"": entry["y"]}
    return {name: float(value) for name, value in y.items()}
