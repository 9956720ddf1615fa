"""What an update did, in words and as JSON."""

from dataclasses import dataclass
from typing import Any

from habsmc.forecasting.tracking import Changes
from habsmc.study.problem import Problem


@dataclass(frozen=True, repr=False)
class Updated:
    _problem: Problem
    _changes: Changes

    def as_dict(self) -> dict[str, Any]:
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
        fields = self.as_dict()
        lines = []
        if fields["rewound_to"]:
            lines.append(
                f"The inputs from {fields['rewound_to']} on differ from those tracked, so were redone."
            )
        lines.append(f"Took in {fields['samples_taken_in']:,} of {fields['samples']:,} samples.")
        return " ".join(lines + [f"The last is dated {fields['last_date']}."] * bool(fields["last_date"]))
