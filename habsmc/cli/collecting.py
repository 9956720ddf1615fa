"""Python's garbage collector, set for a process that runs one command and ends."""

import atexit
import gc

YOUNG_OBJECTS = 1_000_000  # Python's own setting is 700 to 2,000


def collect_rarely() -> None:
    """Make the garbage collector run seldom.

    The libraries make a million objects that live to the end. Searching them slows a short command.

    So large arrays must never hang from a reference cycle, such as an object that caches its own method.
    """
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # spares the last search, as the process ends
