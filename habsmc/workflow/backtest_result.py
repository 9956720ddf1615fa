"""What a backtest found: the scores of each series' forecasts, and those of the advice."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from habsmc.advice.closing_levels import ClosingLevels
from habsmc.forecasting.backtest.rolling import Backtest
from habsmc.io.locking import locked
from habsmc.io.tables.csv_output import write_csv
from habsmc.study.series import CELLS, TOXIN, SeriesKind
from habsmc.workflow.outputs import ADVICE_SCORES, SCORES, series_fields, write_figure, written_together
from habsmc.workflow.programmes import ProgrammeResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SeriesBacktest(NamedTuple):
    found: Backtest
    levels: ClosingLevels


@dataclass(frozen=True, repr=False)
class AdviceBacktest:
    """How the advice fared.

    advice         `advice-backtest.csv`: a row for each origin and zone
    advice_scores  `advice-scores.csv`: a row for habsmc's advice, and for each of two simple rules
    """

    advice: pd.DataFrame
    advice_scores: pd.DataFrame

    def advice_figure(self) -> "Figure":
        """Draw what each rule advised before the tests that exceeded, and before those that were clean."""
        from habsmc.report.figures.advice_scores import advice_scores_figure

        return advice_scores_figure(self.advice_scores)

    def _save_advice(self, folder: Path) -> None:
        with locked(folder), written_together(folder):
            write_csv(self.advice, folder / "advice-backtest.csv")
            write_csv(self.advice_scores, folder / ADVICE_SCORES)
            write_figure(self.advice_figure(), folder / "advice-scores.png")

    def _advice_text(self) -> str:
        rows = self.advice_scores.to_dict("records")
        lines = [
            f"The advice before {rows[0]['tested']:,} tested zone-steps, of which {rows[0]['exceedances']:,} "
            "exceeded (in brackets):",
            f"{'':36}{'close':>14}{'watch':>14}{'unknown':>14}{'open':>14}",
        ]
        for row in rows:
            cells = (
                f"{row[kind]:,} ({row[kind + '_exceeded']:,})"
                for kind in ("close", "watch", "unknown", "open")
            )
            lines.append(f"{row['rule']:36}" + "".join(f"{cell:>14}" for cell in cells))
        return "\n".join(lines)


def _series_text(kind: SeriesKind, series: SeriesBacktest) -> str:
    scores, levels = series.found.scores, series.levels
    table = scores[["horizon", "score", "samples", "habsmc", "climatology", "persistence"]].copy()
    for name in ("climatology", "persistence"):
        ends = scores[[f"minus_{name}_low", f"minus_{name}_high"]].to_numpy()
        table[f"habsmc - {name}, 95%"] = [f"{low:+.4f} to {high:+.4f}" for low, high in ends]
    lines = [f"{kind.name.capitalize()}:"] * (kind != CELLS)
    lines += [table.to_string(index=False, float_format="{:.4f}".format), "", *series.found.notes, ""]
    lines.append(
        f"Days closed over all sampled zones, and exceedances missed of {levels.on_results['exceedances']:,}:"
    )
    lines.append(f"{'close_risk':>13} {'days closed':>18} {'missed':>7}")
    rows = {f"{row['close_risk']:g}": row for row in levels.table.to_dict("records")}
    for name, row in (rows | {"results alone": levels.on_results}).items():
        closed = f"{row['days_closed']:,} ({row['share_closed']:.1%})"
        mark = "  the study's" * (name == f"{levels.chosen:g}")
        lines.append(f"{name:>13} {closed:>18} {row['missed']:>7,}{mark}")
    return "\n".join(lines)


@dataclass(frozen=True, repr=False)
class BacktestResult(AdviceBacktest):
    """The backtest of one hazard. Its tables are of its counts or, if those were not scored, of its toxin."""

    _series: Mapping[SeriesKind, SeriesBacktest]

    @property
    def _lead(self) -> SeriesBacktest:
        return next(iter(self._series.values()))

    def _only(self, kind: SeriesKind) -> "BacktestResult":
        return BacktestResult(self.advice, self.advice_scores, {kind: self._series[kind]})

    @property
    def toxin(self) -> "BacktestResult | None":
        """The same kind of result for the study's toxin, if that was scored."""
        return self._only(TOXIN) if TOXIN in self._series else None

    @property
    def table(self) -> pd.DataFrame:
        """`backtest.csv`: a row for each sample and horizon."""
        return self._lead.found.forecasts

    @property
    def scores(self) -> pd.DataFrame:
        """`scores.csv`: a row for each horizon and score."""
        return self._lead.found.scores

    @property
    def reliability(self) -> pd.DataFrame:
        """`reliability.csv`: how often the threshold was exceeded, by the chance that was forecast."""
        return self._lead.found.reliability

    @property
    def close_risk(self) -> pd.DataFrame:
        """`close-risk.csv`: the days closed and the exceedances missed at each setting."""
        return self._lead.levels.table

    def close_risk_figure(self) -> "Figure":
        """Draw the exceedances missed against the days closed, at each `close_risk`."""
        from habsmc.report.figures.closing_levels import closing_levels_figure

        return closing_levels_figure(self._lead.levels)

    def figure(self) -> "Figure":
        """Draw the scores by horizon, and the reliability."""
        from habsmc.report.figures.skill import skill_figure

        return skill_figure(self.scores, self.reliability)

    def save(self, folder: str | Path) -> None:
        """Write the tables and figures of each series, and those of the advice."""
        with locked(folder), written_together(Path(folder)):
            for kind in self._series:
                own = self._only(kind)
                write_csv(own.table, Path(folder, f"{kind.prefix}backtest.csv"))
                write_csv(own.scores, Path(folder, kind.prefix + SCORES))
                write_csv(own.reliability, Path(folder, f"{kind.prefix}reliability.csv"))
                write_figure(own.figure(), Path(folder, f"{kind.prefix}backtest.png"))
                write_csv(own.close_risk, Path(folder, f"{kind.prefix}close-risk.csv"))
                write_figure(own.close_risk_figure(), Path(folder, f"{kind.prefix}close-risk.png"))
        self._save_advice(Path(folder))

    def as_dict(self) -> dict[str, Any]:
        fields = {}
        for kind, (found, levels) in self._series.items():
            tables = {"scores": found.scores, "reliability": found.reliability, "close_risk": levels.table}
            fields[kind] = {name: table.to_dict("records") for name, table in tables.items()} | {
                "notes": found.notes
            }
        return series_fields(fields) | {"advice_scores": self.advice_scores.to_dict("records")}

    def __repr__(self) -> str:
        return "\n\n".join([*(_series_text(*series) for series in self._series.items()), self._advice_text()])


@dataclass(frozen=True, repr=False)
class ProgrammeBacktest(AdviceBacktest, ProgrammeResult[BacktestResult]):
    """The backtest of each hazard, and that of the advice over them all."""

    def save(self, folder: str | Path) -> None:
        """Write each hazard's files in a folder of its own, and those of the joint advice beside them."""
        for name, result in self.hazards.items():
            result.save(Path(folder, name))
        self._save_advice(Path(folder))

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {"advice_scores": self.advice_scores.to_dict("records")}

    def __repr__(self) -> str:
        return f"{ProgrammeResult.__repr__(self)}\n\n[all hazards]\n{self._advice_text()}"
