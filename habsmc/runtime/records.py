"""Named tuples of arrays and numbers, to and from the flat form in which they are saved."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, get_type_hints

import numpy as np

from habsmc.runtime.arrays import Arrays

Record = TypeVar("Record")
_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


def to_arrays(record: Any, prefix: str = "") -> Arrays:
    """Return an array for each field. The fields of a named tuple within it are named `outer_inner`."""
    arrays: Arrays = {}
    for name, value in record._asdict().items():
        nested = isinstance(value, tuple)
        arrays |= to_arrays(value, f"{prefix}{name}_") if nested else {prefix + name: np.asarray(value)}
    return arrays


def from_arrays(kind: type[Record], arrays: Arrays, prefix: str = "") -> Record:
    """Return the named tuple that `to_arrays` flattened. Arrays under other names are ignored."""
    fields: dict[str, Any] = {}
    for name, hint in _hints(kind).items():
        if hasattr(hint, "_fields"):
            fields[name] = from_arrays(hint, arrays, f"{prefix}{name}_")
        else:
            value = arrays[prefix + name]
            fields[name] = hint(value) if hint in (int, float, bool) else value
    return kind(**fields)
