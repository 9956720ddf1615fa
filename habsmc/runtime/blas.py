"""Keeps numpy's and scipy's linear algebra (BLAS) to one thread while habsmc works.

Our matrices are small, and our own threads already fill the cores, so more BLAS threads only get in the way.
They also change the order of sums, and a fit's chains magnify that rounding until their draws differ.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (only a library that has been loaded can be limited)
from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)  # finding them takes milliseconds

# The limit is the whole process's, so the first job to begin sets it, and the last to end lifts it.
_lock, _limit, _jobs = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, as a context or a decorator.

    The caller's own setting is put back afterwards.
    """
    global _jobs
    with _lock:
        if _jobs == 0:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _jobs += 1
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            if _jobs == 0:
                _limit.close()
