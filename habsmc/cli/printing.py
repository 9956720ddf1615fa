"""Results to standard output; remarks, warnings and errors to standard error."""

import io
import json
import logging
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from habsmc.io.atomic import newest
from habsmc.runtime.errors import HabsmcWarning, InputError

BAD_INPUT, INTERRUPTED = 2, 130


def _plain(value: Any) -> Any:
    """Return the value as strict JSON, in which what is not finite becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Printer:
    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.warnings: list[str] = []

    def warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self.warnings:
            self.warnings.append(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    def show(self, fields: dict[str, Any], text: str) -> None:
        print(json.dumps(_plain(fields | {"warnings": self.warnings}), default=str) if self.as_json else text)

    def result(self, result: Any, written: Path | None = None) -> None:
        """Print a result. `written` is the main file, if any; where it is further in, its folder is named.

        A programme in which a hazard has failed then ends in that error.
        """
        if written is None:
            self.show(result.as_dict(), str(result))
        else:
            shown = newest(written) if written.exists() else written.parent
            self.show(result.as_dict() | {"out": written.parent}, f"{result}\nSee {shown}")
        if failures := getattr(result, "failures", None):
            from habsmc.study.programme import joined_errors

            raise joined_errors(failures)


@contextmanager
def _showing_remarks(shown: bool) -> Iterator[None]:
    """Show what the library logs, such as that it is compiling, as neither a result nor a warning."""
    logger, handler = logging.getLogger("habsmc"), logging.StreamHandler(sys.stderr)
    level = logger.level
    if shown:
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def printing(as_json: bool) -> Iterator[Printer]:
    """Run a command's body so that whatever the user can mend ends in a message, not a traceback."""
    printer = Printer(as_json)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a site's name may not fit the console's encoding
    with warnings.catch_warnings(), _showing_remarks(not as_json):
        warnings.simplefilter("always", HabsmcWarning)
        warnings.showwarning = printer.warning
        try:
            yield printer
        except BrokenPipeError:  # the reader has gone; typer ends quietly
            raise
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(BAD_INPUT) from None
        except MemoryError:
            print("Error: out of memory. Use fewer threads, particles or steps.", file=sys.stderr)
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt:
            print("Interrupted. Saved files are whole; run the command again to go on.", file=sys.stderr)
            raise typer.Exit(INTERRUPTED) from None
