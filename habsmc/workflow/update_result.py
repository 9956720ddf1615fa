"""What an update did, in words and as JSON."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from habsmc.study.series import SeriesKind
from habsmc.workflow.outputs import series_fields
from habsmc.workflow.series_tracker import UpdatedSeries


def _fields(series: UpdatedSeries) -> dict[str, Any]:
    changes, samples = series.changes, series.problem.samples
    rewound = changes.rewound_to
    return {
        "samples": len(samples),
        "samples_taken_in": changes.samples_taken_in,
        "last_date": f"{samples['date'].max():%Y-%m-%d}" if len(samples) else None,
        "rewound_to": None if rewound is None else str(series.problem.calendar.date_of(rewound)),
        "rebuilt": bool(changes.rebuilt_for),
    }


def _sentences(kind: SeriesKind, fields: Mapping[str, Any]) -> str:
    lines = []
    if fields["rewound_to"]:
        lines.append(f"The inputs from {fields['rewound_to']} on differ from those tracked, so were redone.")
    lines.append(f"Took in {fields['samples_taken_in']:,} of {fields['samples']:,} {kind.result}s.")
    lines += [f"The last is dated {fields['last_date']}."] * bool(fields["last_date"])
    return " ".join(lines)


@dataclass(frozen=True, repr=False)
class UpdateResult:
    """What was taken in, for each series of a hazard."""

    _fields: Mapping[SeriesKind, dict[str, Any]]

    @classmethod
    def of(cls, updated: Mapping[SeriesKind, UpdatedSeries]) -> "UpdateResult":
        return cls({kind: _fields(series) for kind, series in updated.items()})

    def as_dict(self) -> dict[str, Any]:
        return series_fields(self._fields)

    def __repr__(self) -> str:
        return "\n".join(_sentences(kind, fields) for kind, fields in self._fields.items())
