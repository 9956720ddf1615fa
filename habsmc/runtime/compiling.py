"""The decorators under which all compiled code is built and cached.

Kernels release the GIL, so plain threads run them in parallel. None uses full `fastmath`, which assumes
that there is no infinity: minus infinity is a legal log-likelihood.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, NullCache

from habsmc.runtime.errors import remark

# A release of numba that `linking.py` has not met builds kernels in its own way, which takes twice as long.
TRIED_NUMBA = {(0, 68)}
LINKING = numba.version_info.short in TRIED_NUMBA and not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
if LINKING:
    from habsmc.runtime.linking import Kernel, load_alone

Function = TypeVar("Function", bound=Callable[..., Any])

# An option that is left out would be that of whichever caller happened to be compiled first.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": False,
    "forceinline": False,
}
_ROOT = Path(__file__).parents[2]
_LINKER = "habsmc.runtime.linking"
_IMPORT = re.compile(r"^from (habsmc[\w.]*) import", re.MULTILINE)


@cache
def _source_stamp(module: str) -> str:
    """A hash of a module's source and of all that it imports as `from habsmc.x.y import name`."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_text(encoding="utf-8") if path.is_file() else ""
    imported = "".join(_source_stamp(name) for name in _IMPORT.findall(source))
    return hashlib.blake2b((source + imported).encode(), digest_size=5).hexdigest()


COMPILING = "Compiling for this computer. "
_tell = cache(remark)  # once in a process


class _ForgivingCache(NullCache):
    """numba's disk cache, where a file that cannot be read or written costs only a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _disk(self) -> FunctionCache | None:
        """None if no cache folder is writable. Finding one takes time, and most kernels are never called."""
        try:
            return FunctionCache(self._function)
        except (RuntimeError, OSError):
            return None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if self._disk is None:
            _tell(COMPILING + "To do so only once, set NUMBA_CACHE_DIR to a writable folder.")
            return None
        load, found = load_alone if LINKING else FunctionCache.load_overload, None
        try:
            found = load(self._disk, sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self._disk.flush()  # saving reads the index first, so a damaged one must go
        if found is None:
            _tell(COMPILING + "That happens only once, so later runs will start sooner.")
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._disk is not None:
            with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
                self._disk.save_overload(sig, data)


def _compile(function: Function, **options: Any) -> Function:
    # numba's cache misses edits to callees in other files. It files entries under the qualified name,
    # so a stamp there makes such an edit, or an upgrade, a cache miss.
    function.__qualname__ += "_" + _source_stamp(function.__module__) + _source_stamp(_LINKER)
    options = _OPTIONS | options
    compiled: Any = Kernel(function, {}, options) if LINKING else numba.jit(**options)(function)
    compiled._cache = _ForgivingCache(function)  # `cache=True` sets this, and takes no class
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function, _nrt=True)


def inplace_kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns arrays.

    It does no reference counting, which otherwise costs two atomic operations for each array in each
    call, and makes threads that share an array fight over its counter.
    """
    return _compile(function, _nrt=False)


def summing_kernel(function: Function) -> Function:
    """An in-place kernel whose sums may be reordered, so that they vectorise. Infinities stay legal."""
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract"})


def inline_kernel(function: Function) -> Function:
    """An in-place kernel that becomes a part of each caller, so that a loop around it can vectorise."""
    return _compile(function, _nrt=False, forceinline=True, fastmath={"contract"})
