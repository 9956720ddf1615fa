"""What the report says of the advice that was issued before, and how it turned out."""

from functools import cached_property
from typing import Any

import pandas as pd

from habsmc.advice.levels import ADVICE, OPEN, UNKNOWN
from habsmc.report.trust import Check
from habsmc.report.wording import counted, full_day
from habsmc.study.calendar import YEAR_DAYS

WEEK, MOST_WEEKS, MOST_MISSES = 7, 4, 8

# A rule of thumb for when far too few exceedances were expected. Results of one bloom go together, so a
# test that took them as independent would raise the alarm in most seasons.
TIMES_EXPECTED, BEYOND_THAT = 2, 5


def _totals(rows: pd.DataFrame) -> dict[str, Any]:
    share = rows["exceeded"].mean()
    return {
        "results": len(rows),
        "expected": float(rows["p_sample_exceed"].sum()),
        "exceeded": int(rows["exceeded"].sum()),
        "brier": rows["brier"].mean(),
        "constant_brier": share * (1 - share),
    }


class RecordPart:
    """The last year of a `track_record` that has rows. `noun` says what its results are."""

    def __init__(self, record: pd.DataFrame, noun: str) -> None:
        self.rows = record[record["date"] > record["date"].max() - pd.Timedelta(days=YEAR_DAYS)]
        self.noun = noun

    @cached_property
    def in_force(self) -> pd.DataFrame:
        """Each result once, with the last forecast that had not seen it."""
        return self.rows.drop_duplicates("result", keep="last")

    @property
    def check(self) -> Check:
        found = _totals(self.in_force)
        too_few = found["exceeded"] > TIMES_EXPECTED * found["expected"] + BEYOND_THAT
        text = (
            f"Of {counted(found['results'], self.noun)} since {full_day(self.rows['date'].min())}, "
            f"{found['exceeded']:,} exceeded. The forecasts had expected {found['expected']:,.1f}"
        )
        return Check(
            "Track record", "poor" if too_few else "note", text + ", which is far too few" * too_few + "."
        )

    def context(self) -> dict[str, Any]:
        in_force = self.in_force
        weeks = self.rows.assign(week=(self.rows["days_ahead"] - 1) // WEEK)
        weeks = weeks[weeks["week"] < MOST_WEEKS].drop_duplicates(["result", "week"], keep="last")
        missed = in_force[(in_force["exceeded"] == 1) & in_force["advice"].isin([UNKNOWN, OPEN])]
        by_advice = {advice: in_force[in_force["advice"] == advice] for advice in ADVICE}
        return {
            "noun": self.noun,
            "period": (in_force["date"].min(), in_force["date"].max()),
            "origins": in_force["origin"].nunique(),
            "replayed": in_force.loc[in_force["replayed"], "origin"].nunique(),
            "by_advice": {advice: _totals(rows) for advice, rows in by_advice.items() if len(rows)},
            "by_days": {
                f"{WEEK * week + 1} to {WEEK * week + WEEK}": _totals(rows)
                for week, rows in weeks.groupby("week")
            },
            "missed": len(missed),
            "misses": missed.sort_values("date", ascending=False)[:MOST_MISSES].to_dict("records"),
        }
