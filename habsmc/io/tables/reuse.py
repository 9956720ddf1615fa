"""Parsing each file once, however many hazards of a programme read it."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from habsmc.io.tables.notes import Notes

Parsed = TypeVar("Parsed")

_kept: ContextVar[dict[Hashable, tuple[Any, Notes]] | None] = ContextVar("parsed files", default=None)


@contextmanager
def parsing_once() -> Iterator[None]:
    """Keep what is parsed until the block ends, so that a file that is read again is not parsed again.

    It holds for the calling thread. Blocks may nest, and nothing is kept outside them.
    """
    outer = _kept.get()
    token = _kept.set({} if outer is None else outer)
    try:
        yield
    finally:
        _kept.reset(token)


def parsed(source: object, how: Hashable, notes: Notes, parse: Callable[[Notes], Parsed]) -> Parsed:
    """Return `parse(notes)`, or within `parsing_once` what it gave before for this file, with its notes.

    `how` holds all else that the result depends on. Callers must not change the result.
    """
    kept = _kept.get()
    if kept is None or not isinstance(source, Path):
        return parse(notes)
    key, own = (source.absolute(), how), Notes()
    try:
        if key not in kept:
            kept[key] = parse(own), own
        result, own = kept[key]
        return result
    finally:
        notes.extend(own)
