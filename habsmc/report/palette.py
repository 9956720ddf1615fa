"""Colours shared by the page and the figures.

Risk runs from light to dark, and its one change of hue is from blue to yellow, so that it survives each
common kind of colour blindness and a grey printer.
"""

from dataclasses import dataclass

import numpy as np

from habsmc.advice.levels import CLOSE, UNKNOWN, WATCH
from habsmc.report.wording import level
from habsmc.runtime.arrays import Array
from habsmc.study.choices import ForecastChoices

INK, MUTED, RULE, BLUE = "#1c2733", "#566472", "#d5dce2", "#1f6399"
GROUND, LAND, SHORE = "#eef1f3", "#dbd9cd", "#a3a294"
UNSEEN, LOW, WATCHED = "#ffffff", "#c3dff0", "#f5c445"
# For a site whose own risk is lower than the closing level, in a zone that is advised to close.
CLOSED = "#8d6bb1"
HIGH = ("#e8822f", "#bd3c2c", "#66123c")

# For chains and competing methods: the colours of Okabe and Ito.
SERIES = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")


@dataclass(frozen=True)
class RiskScale:
    """Classes of risk that break at the study's own levels, with a colour and a label for each.

    Class 0 is a low risk that no sample backs. Classes 2 and 3 also take the sites whose advice is more
    severe than their own risk would make it, so that a map never looks calm where the table does not.
    """

    watch_risk: float
    closing_edges: tuple[float, ...]
    unseen: str

    @property
    def colours(self) -> tuple[str, ...]:
        return UNSEEN, LOW, WATCHED, CLOSED, *HIGH[-len(self.closing_edges) :]

    @property
    def risk_keys(self) -> dict[str, str]:
        """The colour of each range of risk, by its label, for a figure that shows no advice."""
        bounds = [level(edge) for edge in (self.watch_risk, *self.closing_edges)]
        between = [f"{low} to {high}" for low, high in zip(bounds, bounds[1:], strict=False)]
        labels = [f"Under {bounds[0]}", *between, f"{bounds[-1]} or more"]
        return dict(zip(labels, (LOW, WATCHED, *self.colours[4:]), strict=True))

    @property
    def labels(self) -> list[str]:
        low, watched, *high = self.risk_keys
        watched = f"{watched}, or on watch" if self.watch_risk < self.closing_edges[0] else "On watch"
        return [
            self.unseen,
            low,
            watched,
            f"Under {level(self.closing_edges[0])}, but advised to close",
            *high,
        ]

    def classes(self, risk: Array, seen: Array, advice: Array) -> Array:
        """Return [..., site] indices into `colours`, from risk [..., site], `seen` and `advice` [site]."""
        above = np.searchsorted(self.closing_edges, risk, side="right")
        cases = [
            above > 0,
            advice == CLOSE,
            (advice == WATCH) | (risk >= self.watch_risk),
            seen & (advice != UNKNOWN),
        ]
        return np.select(cases, [3 + above, 3, 2, 1], 0)


def risk_scale(choices: ForecastChoices, unseen: str) -> RiskScale:
    edges = choices.close_risk, *(edge for edge in (0.5, 0.9) if edge > choices.close_risk)
    return RiskScale(choices.watch_risk, edges, unseen)
