"""`check`: read everything, and say what was understood."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from habsmc.report.summary import Description, describe
from habsmc.study.problem import make_problem
from habsmc.study.programme import Programme
from habsmc.study.study import Study
from habsmc.workflow.arguments import StudyOrPath, as_day, as_study
from habsmc.workflow.programmes import ProgrammeResult, each_hazard

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class CheckResult:
    _study: Study
    _description: Description

    def as_dict(self) -> dict[str, Any]:
        return self._description.fields

    def __repr__(self) -> str:
        return self._description.text

    def transport_figure(self) -> "Figure":
        """Draw a heat map of the one-step transport."""
        from habsmc.report.figures.transport import transport_heat_map

        study = self._study
        if study.samples.empty:  # any date serves
            study = replace(study, start=study.start or np.datetime64("today"))
        return transport_heat_map(make_problem(study, study.start if study.samples.empty else None))


def check(study: StudyOrPath, *, until: Any = None) -> CheckResult | ProgrammeResult[CheckResult]:
    """Say what was read, assumed and left out.

    Args:
        study: A study or programme, or the path of its file.
        until: The last day whose samples are used; by default that of the last sample.

    Returns:
        A result that prints all that, and whose `as_dict()` has the main figures.

    Raises:
        InputError: If the study cannot be read.
    """
    loaded, day = as_study(study), as_day(until, "until")
    if isinstance(loaded, Programme):
        return each_hazard(loaded, lambda _, own: CheckResult(own, describe(own, day)))
    return CheckResult(loaded, describe(loaded, day))
