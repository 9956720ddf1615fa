"""Numbers, dates and lists as a reader would write them."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

# Spelled out here because strftime follows the locale, and the page is in English.
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def percent(share: float, levels: Sequence[float] = ()) -> str:
    """Return a share in per cent.

    It never rounds to 0% or 100%, nor up to one of `levels` that it has not reached.
    """
    if 0 < share < 0.01:
        return "<1%"
    if 0.99 < share < 1:
        return ">99%"
    if any(share < level <= round(share, 2) for level in levels):
        return f"{int(1000 * share) / 10:g}%"
    return f"{share:.0%}"


def level(share: float) -> str:
    """Return a risk level as the study set it."""
    return f"{100 * share:g}%"


def number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def power_of_ten(exponent: int) -> str:
    """Return a short axis label."""
    if 3 <= exponent < 9:
        return f"{10 ** (exponent % 3)}{'kM'[exponent // 3 - 1]}"
    return f"{10.0**exponent:g}" if -3 <= exponent < 3 else f"1e{exponent}"


def day(date: Any) -> str:
    date = pd.Timestamp(date)
    return f"{date.day}\N{NO-BREAK SPACE}{MONTHS[date.month - 1]}"


def full_day(date: Any) -> str:
    return f"{day(date)}\N{NO-BREAK SPACE}{pd.Timestamp(date).year}"


def period(first: Any, last: Any) -> str:
    first, last = pd.Timestamp(first), pd.Timestamp(last)
    if first == last:
        return full_day(first)
    return f"{day(first) if first.year == last.year else full_day(first)} to {full_day(last)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 6) -> str:
    """Return a list in words, such as "A, B and 12 more"."""
    names = list(names)
    if len(names) > most + 1:
        names[most:] = [f"{len(names) - most:,} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def is_past(date: Any) -> bool:
    """Return whether that day is over, by the computer's clock."""
    return bool(pd.Timestamp(date) < pd.Timestamp.now().normalize())


def ended_sentence(until: Any) -> str:
    """Return what every page says once its advice, which held up to the day `until`, has ended."""
    return f"This is not advice for today: it ended on {full_day(until)}. Nothing is shown to be safe now."
