"""A file that only grows, a line of JSON at a time, and survives a kill at any moment."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from rbdo_core.errors import InputError

Record: TypeAlias = dict[str, Any]


class Records:
    """The first line is {kind: "rbdo_core", "version": version, **about}."""

    def __init__(self, path: Path, kind: str, version: int, **about: Any):
        self.path, self._kind = path, kind
        self._header = {kind: "rbdo_core", "version": version, **about}

    def read(self, check: Callable[[Record], None], take: Callable[[Record], None]) -> None:
        """Give the header to `check` and each record to `take`. A missing file is started."""
        with self._opened() as file:
            file.seek(0)
            line = file.readline()
            if line != _line(self._header) and _line(self._header).startswith(line):
                file.truncate(0)  # new, or torn at once
                _write(file, _line(self._header))
                return
            check(self._read_header(line))
            for number, line in enumerate(file, start=2):
                try:
                    if line.strip():
                        take(json.loads(line))
                except (ValueError, KeyError, TypeError, AttributeError):
                    self._drop_if_last(file, line, number)
                    return
            if not line.endswith(b"\n"):
                _write(file, b"\n")

    def append(self, record: Record) -> None:
        """When this returns, the record is on the disk."""
        with self._opened() as file:
            size = file.seek(0, os.SEEK_END)
            _write(file, (b"" if size else _line(self._header)) + _line(record))

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            file = self.path.open("a+b")
        except OSError as error:
            raise InputError(
                f"The {self._kind} file {self.path} cannot be opened: {error.strerror}."
            ) from error
        with file:
            if sys.platform != "win32":  # the cases of a sweep may share a journal
                import fcntl

                with suppress(OSError):  # some network disks have no locks
                    fcntl.flock(file, fcntl.LOCK_EX)
            yield file

    def _read_header(self, line: bytes) -> Record:
        try:
            header = json.loads(line)
            is_ours = header[self._kind] == "rbdo_core"
            is_known = header["version"] == self._header["version"]
        except (ValueError, KeyError, TypeError):
            is_ours = False
        if not is_ours or (is_known and not header.keys() >= self._header.keys()):
            raise InputError(f"{self.path} exists and is not a {self._kind} file. Name another.")
        if not is_known:
            raise InputError(
                f"The {self._kind} file {self.path} has format version {header['version']}, and "
                f"this release reads version {self._header['version']}. Upgrade rbdo_core."
            )
        return dict(header)

    def _drop_if_last(self, file: BinaryIO, line: bytes, number: int) -> None:
        """A kill can tear the last line only. Damage elsewhere is for the user to look at."""
        start = file.tell() - len(line)
        if any(later.strip() for later in file):
            raise InputError(
                f"Line {number} of the {self._kind} file {self.path} is damaged. Delete that "
                "line to keep the others."
            ) from None
        file.truncate(start)


def _line(record: Record) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _write(file: BinaryIO, content: bytes) -> None:
    file.write(content)
    file.flush()
    os.fsync(file.fileno())
