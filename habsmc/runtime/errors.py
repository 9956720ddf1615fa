"""The error, the warning and the remark that users are meant to see."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_prefix: ContextVar[str] = ContextVar("prefix of messages", default="")


class InputError(ValueError):
    """Something that the user can mend. The message names the place and the remedy."""


class HabsmcWarning(UserWarning):
    """Something assumed, left out or not to be trusted."""


def warn(message: str) -> None:
    warnings.warn(_prefix.get() + message, HabsmcWarning, stacklevel=3)


def remark(message: str) -> None:
    """Say why something takes a while. The commands print it; a program may ask for it from the logger."""
    logging.getLogger("habsmc").info(_prefix.get() + message)


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Begin this thread's warnings and remarks with `subject`, such as the name of a hazard."""
    token = _prefix.set(f"{subject}: ")
    try:
        yield
    finally:
        _prefix.reset(token)
