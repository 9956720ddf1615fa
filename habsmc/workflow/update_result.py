"""What an update did, in words and as JSON."""

from dataclasses import dataclass
from typing import Any

from habsmc.forecasting.tracking import Changes
from habsmc.study.problem import Problem
from habsmc.study.stocks import TOXIN_PRESET
from habsmc.workflow.tracked import CaughtUp


@dataclass(frozen=True, repr=False)
class Updated:
    _problem: Problem
    _changes: Changes
    _toxin: "Updated | None" = None

    def as_dict(self) -> dict[str, Any]:
        """Of the counts, else of the toxin. `toxin` holds the same fields for that."""
        toxin = self if self._problem.model.preset == TOXIN_PRESET else self._toxin
        return self._fields() | ({"toxin": toxin._fields()} if toxin else {})

    def _fields(self) -> dict[str, Any]:
        changes, samples = self._changes, self._problem.samples
        rewound = changes.rewound_to
        return {
            "samples": len(samples),
            "samples_taken_in": changes.samples_taken_in,
            "last_date": f"{samples['date'].max():%Y-%m-%d}" if len(samples) else None,
            "rewound_to": None if rewound is None else str(self._problem.calendar.date_of(rewound)),
            "rebuilt": bool(changes.rebuilt_for),
        }

    def __repr__(self) -> str:
        fields, noun = (
            self._fields(),
            "toxin results" if self._problem.model.preset == TOXIN_PRESET else "samples",
        )
        lines = []
        if fields["rewound_to"]:
            lines.append(
                f"The inputs from {fields['rewound_to']} on differ from those tracked, so were redone."
            )
        lines.append(f"Took in {fields['samples_taken_in']:,} of {fields['samples']:,} {noun}.")
        lines += [f"The last is dated {fields['last_date']}."] * bool(fields["last_date"])
        return " ".join(lines) + (f"\n{self._toxin!r}" if self._toxin else "")


def updated(cells: CaughtUp | None, toxin: CaughtUp | None) -> Updated:
    first, *others = (Updated(part.problem, part.changes) for part in (cells, toxin) if part)
    return Updated(first._problem, first._changes, *others)
