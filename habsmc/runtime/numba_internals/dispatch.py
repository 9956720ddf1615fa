"""A compile cache that survives damage, and the options that numba does not document."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

from numba.core.caching import FunctionCache, NullCache
from numba.core.cpu import CPUTargetOptions

from habsmc.runtime.errors import remark

COMPILING = "Compiling for this computer. "
_tell = cache(remark)  # once in a process


class ForgivingCache(NullCache):
    """numba's disk cache, except that a file that cannot be read or written costs only a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _disk(self) -> FunctionCache | None:
        """The cache on disk, or None if no folder is writable. It is found only when a kernel is called."""
        with suppress(Exception):
            return FunctionCache(self._function)
        return None

    def load_overload(self, *arguments: Any) -> Any:
        if self._disk is None:
            _tell(COMPILING + "To do so only once, set NUMBA_CACHE_DIR to a writable folder.")
            return None
        found = None
        try:
            found = self._disk.load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(Exception):
                self._disk.flush()  # saving reads the index first, so a damaged one must go
        if found is None:
            _tell(COMPILING + "That happens only once, so later runs will start sooner.")
        return found

    def save_overload(self, *arguments: Any) -> None:
        if self._disk is not None:
            with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
                self._disk.save_overload(*arguments)


def keep_in_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Give a compiled function the forgiving cache. `cache=True` sets the same field, but takes no class."""
    compiled._cache = ForgivingCache(function)


def speed_options(allocates: bool, inline: bool) -> dict[str, bool]:
    """Return those of the undocumented options to `numba.jit` that this release of numba has.

    `_nrt` turns reference counting on or off, and `no_cfunc_wrapper` leaves out an entry point for C.
    """
    wanted = {"_nrt": allocates, "forceinline": inline, "no_cfunc_wrapper": True}
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}
