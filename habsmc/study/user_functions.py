"""The functions of a user's own model, and the fingerprint by which a saved run notices an edit to them."""

import dis
import functools
import inspect
import sys
import sysconfig
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import digest

# The preset of a study that runs the user's own model. A study file cannot name it.
CUSTOM = "custom"

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_LIBRARIES = ("habsmc", "numba", "numpy", "pandas", "scipy")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, range, slice)


@dataclass(frozen=True)
class UserFunctions:
    """These are the parts of a `habsmc.Model` other than its priors. That class describes them."""

    initial: Callable[..., Any]
    step: Callable[..., Any]
    observation: Callable[..., Any] | None
    filter: str

    def fingerprint(self) -> str:
        """Return a hash of the functions' code and of all the values and helpers that the code refers to.

        It is worked out afresh on each call, because a notebook can change a global at any time.
        """
        return digest(_describe([self.initial, self.step, self.observation], {}), self.filter)


def _is_library(module_name: str | None) -> bool:
    """Tell whether a module belongs to Python or to one of the libraries that habsmc itself rests on."""
    top = (module_name or "").partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None) or _STANDARD_LIBRARY
    return top in _LIBRARIES or (top in sys.stdlib_module_names and file.startswith(_STANDARD_LIBRARY))


def _instructions(code: CodeType) -> list[dis.Instruction]:
    """Return the code's instructions, followed by those of the functions that are defined inside it."""
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*dis.get_instructions(code), *(found for each in inner for found in _instructions(each))]


def _describe_function(function: FunctionType, seen: dict[int, Any]) -> list[Any]:
    """Describe what a function does. Its name, file, line numbers, comments and docstring are left out."""
    instructions = [each for each in _instructions(function.__code__) if each.opname != "EXTENDED_ARG"]
    code = [
        (each.opname, None if isinstance(each.argval, CodeType) else each.argval) for each in instructions
    ]
    names = sorted({each.argval for each in instructions if each.opcode in dis.hasname})
    loaded = {each.argval for each in instructions if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    values = [function.__globals__[name] for name in sorted(loaded) if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    for value in values:  # this grows as it goes, to follow `package.module.name`
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            members = [vars(value)[name] for name in names if name in vars(value)]
            values += [member for member in members if not any(member is other for other in values)]
    return _describe([code, function.__defaults__, function.__kwdefaults__, values], seen)


def _describe_object(value: Any, seen: dict[int, Any]) -> Any:
    """Describe a class, or an instance by its class and attributes."""
    if inspect.isroutine(value) or isinstance(value, np.ufunc):
        return getattr(value, "__name__", "")
    if isinstance(value, type):
        if _is_library(value.__module__):
            return value.__qualname__
        hidden = [name for name in vars(value) if name.startswith("_") and not callable(vars(value)[name])]
        members = {name: member for name, member in vars(value).items() if name not in hidden}
        return _describe([value.__bases__, members], seen)
    slots = {name: getattr(value, name, None) for name in getattr(type(value), "__slots__", ())}
    # The attributes of a logger, a path or an open file change as it is used.
    is_pythons = type(value).__module__.partition(".")[0] in sys.stdlib_module_names
    if isinstance(value, SimpleNamespace) or (not is_pythons and (getattr(value, "__dict__", None) or slots)):
        return _describe([type(value), getattr(value, "__dict__", None), slots], seen)
    return type(value).__qualname__ if " at 0x" in repr(value) else repr(value)


def _describe(value: Any, seen: dict[int, Any]) -> Any:
    """Return JSON values that are the same in any process. `seen` holds the objects on the way here."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if id(value) in seen:
        return "again"
    seen = seen | {id(value): value}
    match value:
        case np.ndarray() if not value.dtype.hasobject:
            return digest(str(value.dtype), value.shape, value.tobytes().hex())
        case np.ndarray():
            return _describe(value.tolist(), seen)
        case pd.DataFrame() | pd.Series() | pd.Index():
            rows = pd.util.hash_pandas_object(value).to_numpy()
            return _describe([list(getattr(value, "columns", ())), rows], seen)
        case list() | tuple():
            return [_describe(item, seen) for item in value]
        case set() | frozenset():
            return sorted(str(_describe(item, seen)) for item in value)
        case Mapping():
            return _describe(list(value.items()), seen)
        case ModuleType():
            return value.__name__
        case functools.partial():
            return _describe([value.func, value.args, value.keywords], seen)
        case MethodType():
            return _describe([value.__func__, value.__self__], seen)
        case property():
            return _describe(value.fget, seen)
        case FunctionType() if not _is_library(value.__module__):
            return _describe_function(value, seen)
    # numba's decorators, `functools.cache` and `staticmethod` all keep the function that they wrap.
    if callable(value) and (wrapped := getattr(value, "__wrapped__", None)) is not None:
        return _describe(wrapped, seen)
    return _describe_object(value, seen)
