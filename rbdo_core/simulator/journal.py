"""A file of finished evaluations, so that a killed run repeats none of them.

docs/simulators.md gives the format.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from rbdo_core.errors import InputError
from rbdo_core.simulator.records import Record, Records

VERSION = 1

# What one evaluation gave: its outputs by name ("" for a lone number), or why it failed.
Outcome: TypeAlias = dict[str, float] | str


class Journal:
    """`code` is a digest of the function's code, which tells when it has been edited."""

    def __init__(self, path: Path, variables: Sequence[str], code: str):
        self.path, self.variables, self._code = path, sorted(variables), code
        self._records = Records(path, "journal", VERSION, variables=self.variables)
        self._outcomes: dict[tuple[float, ...], Outcome] = {}
        self._by_other_code = 0
        self._records.read(self._check, self._take)
        self._seen = self._stamp()
        if self._by_other_code:
            logging.getLogger("rbdo_core").warning(
                f"The journal {path} has {self._by_other_code} evaluations made by other code, "
                "and they will be used. If the model's answers have changed, start a new journal."
            )

    def key(self, point: Mapping[str, float]) -> tuple[float, ...]:
        return tuple(float(point[name]) for name in self.variables)

    def get(self, point: Mapping[str, float]) -> Outcome | None:
        return self._outcomes.get(self.key(point))

    def record(self, point: Mapping[str, float], outcome: Outcome) -> None:
        self._records.append({"x": self.key(point), **_encode(outcome), "code": self._code})
        self._outcomes[self.key(point)] = outcome
        self._seen = self._stamp()

    def is_current(self, variables: Sequence[str]) -> bool:
        """Whether it can serve these variables without reading the file again."""
        unchanged = self.path.exists() and self._stamp() == self._seen
        return unchanged and sorted(variables) == self.variables

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def _check(self, header: Record) -> None:
        if header["variables"] != self.variables:
            raise InputError(
                f"The journal {self.path} is of the variables {header['variables']}, not "
                f"{self.variables}. Give each model its own journal."
            )

    def _take(self, record: Record) -> None:
        key = self.key(dict(zip(self.variables, record["x"], strict=True)))
        edited = record.get("code", self._code) != self._code
        if "error" not in record:
            y = record["y"] if isinstance(record["y"], dict) else {"": record["y"]}
            self._outcomes[key] = {name: float(value) for name, value in y.items()}
            self._by_other_code += edited
        elif not edited:  # an edit may well be the repair of this failure
            self._outcomes[key] = str(record["error"])


def _encode(outcome: Outcome) -> Record:
    if isinstance(outcome, str):
        return {"error": outcome}
    y = {name: value if math.isfinite(value) else str(value) for name, value in outcome.items()}
    return {"y": y[""] if list(y) == [""] else y}
