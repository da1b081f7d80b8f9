"""The folder in which a sweep saves each case as it finishes. docs/sweeps.md gives the format."""

import json
import os
from collections.abc import Callable
from pathlib import Path

from rbdo_core.errors import InputError
from rbdo_core.simulator.fingerprint import CODE
from rbdo_core.simulator.records import Record, Records
from rbdo_core.sweeps.rows import Table, storable

VERSION = 1
RECORDS = "sweep.jsonl"


class Folder:
    """Opening it fills `table` with the cases already finished.

    `identify` gives a digest of each part of the work, by name, as `fingerprint` does.
    """

    def __init__(
        self, path: str | os.PathLike[str], table: Table, identify: Callable[[], dict[str, str]]
    ):
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"out must be the name of a folder, not {path!r}.")
        self.path = Path(path).expanduser().absolute()
        self._table, self._identify = table, identify
        self._about = {"cases": len(table.cases), "parameters": table.cases.digests()}
        self._records = Records(self.path / RECORDS, "sweep", VERSION, **self._about)
        self._records.read(self._check_cases, self._take)
        self._identity_file = self.path / "function.json"
        self._at_start = identify()
        self._ignored: list[str] = []
        self._check_function()

    def save(self, number: int, record: Record) -> None:
        case = storable(self._table.cases[number])
        self._records.append({"number": number, "case": case, **record})

    def forget_failures(self) -> None:
        """Make the failed cases missing again, also for a run that resumes this one."""
        if self._table.errors:
            self._records.append({"retry": True})
            self._table.forget_failures()

    def close(self) -> None:
        """What the sweep itself has changed, such as a count of calls, is no sign of an edit."""
        now = self._identify()
        if changed := [name for name in _differing(self._at_start, now) if name != CODE]:
            self._ignored = sorted({*self._ignored, *changed})
            self._write_identity()

    def _take(self, record: Record) -> None:
        if "retry" in record:
            self._table.forget_failures()
        elif record["number"] in range(len(self._table.cases)):
            self._table.add(record["number"], record)
        else:
            raise ValueError("no such case")

    def _check_cases(self, header: Record) -> None:
        theirs, ours = header["parameters"], self._table.cases.digests()
        if theirs.keys() != ours.keys():
            difference = f"its parameters are {list(theirs)}, not {list(ours)}"
        elif header["cases"] != len(self._table.cases):
            difference = f"it has {header['cases']:,} cases, not {len(self._table.cases):,}"
        elif theirs != ours:
            difference = f"the values of {_differing(theirs, ours)} differ, or their order"
        else:
            return
        raise InputError(
            f"The folder {self.path} holds a different sweep: {difference}. Name another folder."
        )

    def _check_function(self) -> None:
        has_results = self._table.finished.sum() > len(self._table.errors)
        stored = self._read_identity()
        if stored:
            self._ignored = stored["ignored"]
            changed = _differing(stored["parts"], self._at_start)
            changed = [name for name in changed if name not in self._ignored]
            if not changed:
                return
            if has_results:
                what = "the code" if CODE in changed else ", ".join(map(repr, changed))
                raise InputError(
                    f"The folder {self.path} holds a different sweep: {what} has changed since "
                    "it was run. Name another folder. If the finished cases still stand, delete "
                    f"{self._identity_file.name} from the folder to keep them and go on."
                )
        # The function is new to the folder, and may be the repair of what failed.
        self.forget_failures()
        self._write_identity()

    def _read_identity(self) -> Record | None:
        try:
            stored = json.loads(self._identity_file.read_bytes())
            return {"parts": dict(stored["parts"]), "ignored": list(stored["ignored"])}
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self._identity_file} is damaged. Delete it to go on with this function."
            ) from None

    def _write_identity(self) -> None:
        draft = self._identity_file.with_suffix(f".{os.getpid()}")
        with draft.open("w") as file:
            json.dump({"parts": self._at_start, "ignored": self._ignored}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._identity_file)  # whole or not at all


def _differing(old: dict[str, str], new: dict[str, str]) -> list[str]:
    return [name for name in old | new if old.get(name) != new.get(name)]
