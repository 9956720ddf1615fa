"""Runs tasks on a Dask cluster, and chooses between that and local cores."""

import hashlib
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from habsmc._version import __version__
from habsmc.runtime.blas import one_blas_thread
from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.runtime.executors import Executor, Item, Result, Threads

CONNECT_SECONDS = 10.0
WORKER_SECONDS = 120.0  # a batch system may take a while to start the first one
LARGE_BYTES = 10_000
SHARED_KEPT = 8

# The warnings of the task that this thread is running. `warnings.catch_warnings` would mix up threads.
_raised: ContextVar[list[tuple[str, type[Warning]]]] = ContextVar("raised")


class _Diverter:
    """Takes the place of `warnings.showwarning` on a worker."""

    def __init__(self) -> None:
        self._usual = warnings.showwarning

    def __call__(self, message: Warning | str, category: type[Warning], *place: Any, **named: Any) -> None:
        if (raised := _raised.get(None)) is None:
            self._usual(message, category, *place, **named)
        else:
            raised.append((str(message), category))


@one_blas_thread()
def _call(function: bytes, keywords: bytes, *arguments: bytes) -> bytes:
    """Run a task on a worker, and return its result and its warnings.

    All travels as bytes, so that Dask does not look into it or make arrays read-only.
    """
    if not isinstance(warnings.showwarning, _Diverter):
        warnings.showwarning = _Diverter()
        warnings.simplefilter("always", HabsmcWarning)  # a worker may outlive one user's command
    token = _raised.set([])
    try:
        result = pickle.loads(function)(*map(pickle.loads, arguments), **pickle.loads(keywords))
        return pickle.dumps((result, list(dict.fromkeys(_raised.get()))))
    finally:
        _raised.reset(token)


class Cluster:
    """An `Executor` on a Dask client. Workers need habsmc, and none of the study's files.

    A large argument of a `functools.partial` is sent once, however many tasks and calls use it. It is kept
    as a task on the scheduler, not scattered, so that it outlives any worker.
    """

    def __init__(self, client: Any, local: Executor) -> None:
        self._client, self._local = client, local
        self._shared: dict[str, Any] = {}

    def _pack(self, value: Any) -> Any:
        """Return bytes, or a future of them if they are many."""
        import cloudpickle

        packed = cloudpickle.dumps(value)
        if len(packed) < LARGE_BYTES:
            return packed
        key = f"habsmc-shared-{hashlib.blake2b(packed, digest_size=16).hexdigest()}"
        self._shared[key] = self._shared.pop(key, None) or self._client.submit(bytes, packed, key=key)
        if len(self._shared) > SHARED_KEPT:
            del self._shared[next(iter(self._shared))]  # the one least recently used
        return self._shared[key]

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        import cloudpickle
        from distributed import KilledWorker

        bound = partial(function)
        if getattr(bound.func, "__closure__", None):  # it may write to its caller's memory, so it stays here
            yield from self._local.map(function, items)
            return
        futures = []
        try:
            common = [self._pack(part) for part in (bound.func, bound.keywords, *bound.args)]
            for item in items:
                futures.append(self._client.submit(_call, *common, cloudpickle.dumps(item), pure=False))
            while futures:
                result, raised = pickle.loads(futures.pop(0).result())
                for message, category in raised:
                    warnings.warn(message, category, stacklevel=2)
                yield result
        except KilledWorker as error:
            raise InputError(
                "Several Dask workers died on the same task, probably for lack of memory. Give them more."
            ) from error
        except CancelledError as error:
            raise InputError(
                "The Dask scheduler was lost, or cancelled the work. Check it, and run the command again."
            ) from error
        finally:
            for future in futures:
                future.release()


def _check_workers(client: Any, scheduler: str) -> None:
    def installed_version() -> str:  # local, so that it travels by value to a worker that lacks habsmc
        try:
            from habsmc._version import __version__ as version
        except ImportError:
            return "no habsmc"
        return f"habsmc {version}"

    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError as error:
        raise InputError(
            f"The Dask scheduler at {scheduler} has no workers. Start some with: dask worker {scheduler}"
        ) from error
    for worker, installed in client.run(installed_version, on_error="ignore").items():
        if installed != f"habsmc {__version__}":
            raise InputError(f"The Dask worker {worker} has {installed}. Install habsmc {__version__} there.")


@contextmanager
def open_executor(threads: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """Open the local cores, all of them unless `threads` is given, or the Dask cluster at `scheduler`."""
    if threads is not None and threads < 1:
        raise InputError(f"The number of threads is {threads}. Give 1 or more.")
    if scheduler is None:
        with one_blas_thread():
            yield Threads(threads)
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs an extra. Install it with: pip install 'habsmc[dask]'") from error
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f'Could not reach a Dask scheduler at "{scheduler}" ({error}). Give the address that '
            "`dask scheduler` prints, as tcp://HOST:PORT, or leave out --scheduler to use this machine."
        ) from error
    with client, one_blas_thread():
        _check_workers(client, scheduler)
        yield Cluster(client, Threads(threads))
