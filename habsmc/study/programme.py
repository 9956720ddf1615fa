"""A programme: the hazards of one study file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from habsmc.runtime.errors import InputError
from habsmc.study.study import Study


@dataclass(frozen=True, eq=False)
class Programme:
    """A study file with `[hazards]`.

    names     every hazard, in the order of the file
    hazards   the study of each hazard that could be read
    failures  the error of each that could not. It does not stop the others
    """

    path: Path
    names: tuple[str, ...]
    hazards: Mapping[str, Study]
    failures: Mapping[str, Exception]

    def with_counts(self) -> "Programme":
        """Return the programme without its hazards of toxin alone, unless it has no others."""
        hazards = {name: study for name, study in self.hazards.items() if len(study.samples)}
        return replace(self, hazards=hazards) if hazards else self


def joined_errors(failures: Mapping[str, Exception]) -> InputError:
    """Return one error for those of several hazards, in which each different message comes once."""
    names: dict[str, list[str]] = {}
    for name, error in failures.items():
        names.setdefault(str(error), []).append(name)
    return InputError("\n".join(f"{', '.join(hazards)}: {text}" for text, hazards in names.items()))
