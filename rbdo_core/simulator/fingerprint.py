"""Telling whether a function is still the same, in this process or in a later one.

A pickle will not do: it holds file names, line numbers and the order of sets, and it names an
imported function without saying what that does.
"""

import dis
import hashlib
import inspect
import site
import sys
import sysconfig
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

CODE = "<code>"
_DEEPEST = 100

# Instructions that vary with the layout of the source, or with what else its cell imports.
_IDLE = {"NOP", "EXTENDED_ARG", "PUSH_NULL"}


def fingerprint(value: Any) -> dict[str, str]:
    """A digest of the user's code in `value`, under CODE, and of each variable which that reads."""
    walk = _Walk()
    walk.parts[CODE].append(walk.describe(value))
    return {name: digest(parts) for name, parts in walk.parts.items()}


def code_digest(function: Any) -> str:
    """A digest of one function's own statements, whatever they call or read."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return digest(_instructions(code) if code else type(function).__qualname__)


def digest(description: Any) -> str:
    return hashlib.sha256(ascii(description).encode()).hexdigest()[:12]


def is_users(module: str | None) -> bool:
    """Whether a module is the user's own, and not an installed library."""
    if str(module).partition(".")[0] in {"rbdo_core", *sys.stdlib_module_names}:
        return False
    file = getattr(sys.modules.get(str(module)), "__dict__", {}).get("__file__")
    return module == "__main__" or module not in sys.modules or bool(file and _is_loose(file))


@cache
def _is_loose(file: str) -> bool:
    libraries = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    return file.endswith(".py") and not any(map(Path(file).is_relative_to, libraries))


class _Walk:
    """Describes values as text, with nothing that depends on the process."""

    def __init__(self) -> None:
        self.parts: dict[str, list[Any]] = defaultdict(list)
        self._seen: dict[int, tuple[Any, str]] = {}  # holds the value, so that its id is not reused
        self._depth = 0

    def describe(self, value: Any, *, in_library: bool = False) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
            return repr(value)
        if self._depth > _DEEPEST:
            return "deep"
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            self._depth += 1
            self._seen[id(value)] = value, digest(self._compound(value, in_library))
            self._depth -= 1
        return self._seen[id(value)][1]

    def _compound(self, value: Any, in_library: bool) -> Any:
        describe = partial(self.describe, in_library=in_library)
        match value:
            case list() | tuple():
                return [describe(entry) for entry in value]
            case set() | frozenset():
                return sorted(repr(describe(entry)) for entry in value)
            case dict():
                return [(describe(key), describe(entry)) for key, entry in value.items()]
            case np.ndarray() if not value.dtype.hasobject:
                return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()
            case np.ndarray() | pd.Index():
                return describe(value.tolist())
            case pd.Series() | pd.DataFrame():
                return describe([value.axes, value.to_numpy()])
            case partial():
                return describe([value.func, value.args, value.keywords])
            case MethodType():
                return describe([value.__func__, value.__self__])
            case property():
                return describe(value.fget)
            case FunctionType() if is_users(value.__globals__.get("__name__")):
                return self._function(value)
            case type() if is_users(value.__module__):
                members = {k: v for k, v in vars(value).items() if _is_written(k, v)}
                return describe([value.__name__, value.__bases__, members])
            case ModuleType() | type():
                return value.__name__
            case FunctionType():  # a library's, which may be closed over the user's numbers
                cells = {} if in_library else _closure(value)
                return value.__qualname__, self.describe(cells, in_library=True)
        return self._instance(value, in_library)

    def _instance(self, value: Any, in_library: bool) -> Any:
        kind, state = type(value), _state(value)
        if "__wrapped__" in state or isinstance(value, staticmethod | classmethod):
            return self.describe(value.__wrapped__)
        if is_users(kind.__module__) or kind.__module__.startswith("rbdo_core"):
            return self.describe([kind, state])
        if not state:
            return kind.__name__ if " at 0x" in repr(value) else repr(value)
        # A library's object, such as a logger, can lead to the whole process: look one step in.
        public = {name: entry for name, entry in state.items() if not name.startswith("_")}
        return kind.__name__, self.describe({} if in_library else public, in_library=True)

    def _function(self, function: FunctionType) -> int:
        """Its place in the code. What it reads is kept by name, so that a change can be named."""
        defaults = self.describe([function.__defaults__, function.__kwdefaults__])
        place = len(self.parts[CODE])
        self.parts[CODE].append([_instructions(function.__code__), defaults])
        for name, value in _read_by(function).items():
            self.parts[name].append(self.describe(value))
        return place


def _state(value: Any) -> dict[str, Any]:
    """An object's attributes, less those that it only keeps to save time."""
    try:
        state = value.__getstate__()
    except Exception:  # what cannot be pickled says so in many ways
        state = None
    if isinstance(state, tuple) and len(state) == 2 and is_users(type(value).__module__):
        state = (state[0] or {}) | state[1] if isinstance(state[1], dict) else None  # __slots__
    state = state if isinstance(state, Mapping) else getattr(value, "__dict__", {})
    return {
        name: entry
        for name, entry in state.items()
        if not isinstance(getattr(type(value), str(name), None), cached_property)
    }


def _is_written(name: str, member: Any) -> bool:
    """Whether a member of a class is its author's, and not Python's book-keeping."""
    return isinstance(member, FunctionType) or not name.startswith("__")


def _closure(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells if cell != type(cell)()}


def _read_by(function: FunctionType) -> dict[str, Any]:
    """The outer variables that a function reads, and what it takes from the user's modules."""
    steps = [step for code in _nested(function.__code__) for step in dis.get_instructions(code)]
    names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    attributes = [step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")]
    outer = function.__globals__
    read = {name: outer[name] for name in names if name in outer and not name.startswith("__")}
    found = list((read | _closure(function)).items())
    for name, value in found:  # which grows, for package.module.function
        if isinstance(value, ModuleType) and is_users(value.__name__) and name.count(".") < 4:
            found += [(f"{name}.{a}", vars(value)[a]) for a in attributes if a in vars(value)]
    return dict(found)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _instructions(code: CodeType) -> list[Any]:
    """What the code does, without its comments, docstring, name and place."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _IDLE]
    offsets = [step.offset for step in steps]
    described: list[Any] = [code.co_varnames]
    for step in steps:
        operand = step.argval
        if step.opcode in dis.hasjrel:
            operand = bisect_left(offsets, operand)
        elif isinstance(operand, CodeType):
            operand = _instructions(operand)
        elif isinstance(operand, frozenset):
            operand = sorted(map(repr, operand))
        described.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), operand))
    return described
