"""What the readers assumed and left out."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from habsmc.runtime.errors import warn


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    text = str(text)
    return f'"{text}"' if len(text) <= 80 else f'"{text[:77]}..."'


def listed(items: Iterable[object], most: int = 8) -> str:
    texts = [quoted(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


@dataclass
class Notes:
    """Statements are for `check`; cautions and rows left out are also warnings on every run."""

    statements: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    guesses: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, tuple[int, str]] = field(default_factory=dict)

    def say(self, text: str) -> None:
        self.statements.append(text)

    def caution(self, text: str) -> None:
        self.cautions.append(text)

    def guess(self, key: str, text: str, *, warn: bool = True) -> None:
        """Note a reading that could be wrong, and the study's key that settles it. `init` asks about each."""
        self.guesses.setdefault(key, text)
        (self.caution if warn else self.say)(text)

    def leave_out(self, count: int, what: str, first_place: str) -> None:
        """Count rows that were left out, over all files.

        `what` holds `{s}` where a plural needs it: "row{s} of units".
        """
        if count:
            earlier, place = self.left_out.get(what, (0, first_place))
            self.left_out[what] = earlier + count, place

    def extend(self, other: "Notes") -> None:
        """Add all of another's notes to these."""
        self.statements += other.statements
        self.cautions += other.cautions
        self.guesses = other.guesses | self.guesses
        for what, (count, place) in other.left_out.items():
            self.leave_out(count, what, place)

    def publish(self) -> tuple[str, ...]:
        """Give the warnings, and return every note."""
        warnings = list(dict.fromkeys(self.cautions))
        for what, (count, place) in self.left_out.items():
            where = place if count == 1 else f"the first is {place}"
            warnings.append(f"Left out {count:,} {what.replace('{s}', 's' * (count > 1))} ({where}).")
        for text in warnings:
            warn(text)
        return (*dict.fromkeys(self.statements), *warnings)
