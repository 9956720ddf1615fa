"""How past advice turned out, beside two simple rules.

The advice from each origin holds for the next step. It is judged in the zones that were then tested: by flesh
in a hazard with toxin, and otherwise by counts.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.advice.closures import HazardAdvice
from habsmc.advice.evidence import HIGH, Evidence, gather_evidence
from habsmc.advice.findings import HELD, UNSAMPLED
from habsmc.advice.hazards import Hazard, all_zones, most_severe
from habsmc.advice.levels import ADVICE, CLOSE, OPEN, UNKNOWN, URGENCY
from habsmc.advice.risks import Risks
from habsmc.advice.standing import standings_on
from habsmc.study.calendar import Calendar, up_to
from habsmc.study.series import CELLS, SeriesKind
from habsmc.study.study import Study

RULES = ("habsmc", "results alone", "close on any count over the trigger")
KEYS = ["origin", "zone"]


class Replayed(NamedTuple):
    """One hazard's past advice.

    hazards   its advice at each origin, as an overview takes it
    by_rule   by origin and zone: the advice of each of `RULES`, and whether the zone was `in_use`
    outcomes  by origin and zone that was then tested: whether any result exceeded
    """

    hazards: Mapping[int, Hazard]
    by_rule: pd.DataFrame
    outcomes: pd.Series


def _by_rule(advice: HazardAdvice) -> pd.DataFrame:
    """Return a row for each zone. Both simple rules close on a result, and open on recent clean ones."""
    counts, rows = advice.standings.get(CELLS), {}
    blooming = set() if counts is None else set(counts.recently(HIGH)["zone"])
    in_use = {
        zone for own in advice.standings.values() for zone in own.stocks.loc[own.stocks["in_use"], "zone"]
    }
    for zone, findings in advice.findings.items():
        reasons = {finding.reason for finding in findings}
        alone = CLOSE if HELD in reasons else UNKNOWN if UNSAMPLED in reasons else OPEN
        rows[zone] = findings[0].advice, alone, CLOSE if zone in blooming else alone, zone in in_use
    return pd.DataFrame(list(rows.values()), list(rows), [*RULES, "in_use"])


def _outcomes(evidence: Evidence, calendar: Calendar, dates: tuple[object, object]) -> pd.Series:
    rows, sites = evidence.rows, evidence.sites
    rows = rows[(rows["doubt"] == "") & (rows["date"] >= pd.Timestamp(dates[0]))]
    rows = up_to(rows, dates[1])
    keys = [calendar.step_of(rows["date"]) - 1, np.array(sites.zones or sites.names, object)[rows["site"]]]
    return (rows["verdict"] == HIGH).groupby(keys).any().rename_axis(KEYS)


def replay_advice(
    name: str,
    study: Study,
    calendar: Calendar,
    risks: Mapping[int, Mapping[SeriesKind, Risks]],
    dates: tuple[object, object],
    step_days: int,
) -> Replayed:
    """Advise as a forecast would have on the last day of each origin, from the `risks` that were found then.

    Results within `dates` are the outcomes. `step_days` is the hazard's own, which may not be the calendar's.
    """
    evidence, hazards, tables = gather_evidence(study), {}, {}
    for origin, own in risks.items():
        advice = HazardAdvice(study, standings_on(evidence, calendar.last_day_of(origin)), own)
        hazards[origin] = Hazard(name, advice.zone_table().set_index("zone"), step_days=step_days)
        tables[origin] = _by_rule(advice)
    judge = [own for own in evidence.values() if (own.rows["doubt"] == "").any()][-1]
    return Replayed(hazards, pd.concat(tables, names=KEYS), _outcomes(judge, calendar, dates))


def advice_table(replays: Sequence[Replayed], calendar: Calendar) -> pd.DataFrame:
    """Return `advice-backtest.csv`: each zone's most severe advice at each origin, as an overview gives it.

    `exceeded` says whether a result exceeded in the next step. It is blank where there was none to judge by.
    """
    tables = {}
    for origin in replays[0].hazards:
        hazards = [replay.hazards[origin] for replay in replays]
        date = max(hazard.origin for hazard in hazards)
        tables[origin] = most_severe(hazards, all_zones(hazards), date)[["advice", "hazard", "reason"]]
    table = pd.concat(tables, names=KEYS)
    table = table.assign(exceeded=_joint_outcomes(replays).astype("Int64").reindex(table.index)).reset_index()
    return table.assign(origin=calendar.date_of(table["origin"]))


def _joint_outcomes(replays: Sequence[Replayed]) -> pd.Series:
    return pd.concat([replay.outcomes for replay in replays]).groupby(level=KEYS).any()


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else np.nan


def score_advice(advice: pd.Series, exceeded: pd.Series) -> dict[str, float]:
    """Return what followed each kind of `advice`, from whether each tested zone then `exceeded`."""
    scores: dict[str, float] = {"tested": len(exceeded), "exceedances": int(exceeded.sum())}
    for kind in ADVICE:
        given = advice == kind
        scores |= {kind: int(given.sum()), f"{kind}_exceeded": int((given & exceeded).sum())}
    total, in_open = scores["exceedances"], scores[f"{OPEN}_exceeded"]
    return scores | {
        "closed_per_exceedance": _ratio(scores[CLOSE], total),
        "share_in_closed": _ratio(scores[f"{CLOSE}_exceeded"], total),
        "share_in_open": _ratio(in_open, total),
        "share_of_clean_open": _ratio(scores[OPEN] - in_open, len(exceeded) - total),
    }


def joint_rules(replays: Sequence[Replayed]) -> pd.DataFrame:
    """Return, by origin and zone, each rule's most severe advice, `in_use`, and `exceeded` where tested."""
    every = pd.concat([replay.by_rule for replay in replays])
    ranks = every[list(RULES)].apply(lambda advice: advice.map(URGENCY)).groupby(level=KEYS)
    # A zone that some hazard lacks is at best unknown.
    most = pd.Series(
        np.where(ranks.size() < len(replays), URGENCY[UNKNOWN], URGENCY[OPEN]), ranks.size().index
    )
    table = ranks.min().clip(upper=most, axis=0).map(ADVICE.__getitem__)
    return table.assign(
        in_use=every["in_use"].groupby(level=KEYS).any(),
        exceeded=_joint_outcomes(replays).reindex(table.index),
    )


def score_table(rules: pd.DataFrame, step_days: int) -> pd.DataFrame:
    """Return `advice-scores.csv`, which has a row for each rule, from some rows of `joint_rules`."""
    tested = rules[rules["exceeded"].notna()]
    counted = rules[rules["in_use"] | rules["exceeded"].notna()]
    rows = [
        {"rule": rule, "days_closed": int((counted[rule] == CLOSE).sum()) * step_days}
        | score_advice(tested[rule], tested["exceeded"].astype(bool))
        for rule in RULES
    ]
    return pd.DataFrame(rows)
