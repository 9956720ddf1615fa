"""The decorators under which all compiled code is built and cached.

Kernels release the GIL, so plain threads run them in parallel. None uses full `fastmath`, which assumes
that there is no infinity: minus infinity is a legal log-likelihood.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

try:
    from habsmc.runtime.numba_internals.dispatch import keep_in_cache, speed_options

    HAS_INTERNALS = True
except Exception:  # numba has changed its internals: kernels still work, but are compiled in every run
    HAS_INTERNALS = False

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *from (habsmc[\w.]*) import", re.MULTILINE)


@cache
def _source_stamp(module: str) -> str:
    """Return a hash of a module's source and of all that it imports as `from habsmc.x.y import name`."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_text(encoding="utf-8") if path.is_file() else ""
    imported = "".join(_source_stamp(name) for name in _IMPORT.findall(source))
    return hashlib.blake2b((source + imported).encode(), digest_size=5).hexdigest()


def _compile(
    function: Function, *, allocates: bool = False, inline: bool = False, fastmath: set[str] | bool = False
) -> Function:
    """Return a function that runs compiled code, whether Python or another kernel calls it."""

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return compiled(*arguments, **named)

    # numba's cache misses edits to callees in other files. It files entries under the qualified name,
    # so a stamp there makes such an edit, or an upgrade, a cache miss.
    function.__qualname__ += "_" + _source_stamp(function.__module__)
    # Every option is given, since one that is left out would be that of the first caller to be compiled.
    options: Any = {"error_model": "numpy", "fastmath": fastmath}
    options |= speed_options(allocates, inline) if HAS_INTERNALS else {}
    compiled = numba.njit(nogil=True, **options)(function)
    if HAS_INTERNALS:
        keep_in_cache(compiled, function)
    # A kernel's callee needs no code to unpack Python's objects, which takes a quarter of the compiling time.
    overload(call, jit_options=options, strict=False)(lambda *arguments, **named: function)
    return cast(Function, call)


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function, allocates=True)


def inplace_kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns arrays.

    It does no reference counting, which otherwise costs two atomic operations for each array in each
    call, and makes threads that share an array fight over its counter.
    """
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """Compile an in-place kernel whose sums may be reordered, so that they vectorise.

    Infinities stay legal.
    """
    return _compile(function, fastmath={"reassoc", "contract"})


def inline_kernel(function: Function) -> Function:
    """Compile an in-place kernel into each caller, so that a loop around it can vectorise."""
    return _compile(function, inline=True, fastmath={"contract"})
