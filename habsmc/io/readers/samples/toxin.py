"""Results in shellfish flesh. They are read as counts are; this adds their species, and their own checks."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from habsmc.io.readers.samples.checks import place_of
from habsmc.io.readers.samples.combining import finished_samples, no_samples
from habsmc.io.readers.samples.reader import read_samples
from habsmc.io.readers.samples.twins import point_out_twins
from habsmc.io.readers.settings import ToxinSection
from habsmc.io.readers.sites.reader import commonest_spellings
from habsmc.io.tables.grid import Source
from habsmc.io.tables.names import matches
from habsmc.io.tables.notes import Notes, counted, listed, quoted
from habsmc.io.tables.units import MASS, find_unit
from habsmc.runtime.errors import InputError
from habsmc.study.samples import COUNTED, NON_DETECT
from habsmc.study.sites import Sites
from habsmc.study.toxin import Toxin

# Detections look as if they were in another unit where their median is this many times off the limit.
FAR_BELOW, FAR_ABOVE = 300, 10
# Likewise those of one file or year, against those of another, if there are enough of each to tell.
FAR_APART, ENOUGH = 200, 5

# The regulatory limits for DSP, NSP, PSP, yessotoxins and ASP in µg/kg, and the size of some units in it.
USUAL_LIMITS = (160, 200, 800, 3750, 20_000, 30_000)
USUAL_UNITS = {"µg/kg": 1, "µg/100 g": 10, "mg/kg": 1000}

NO_UNIT_IS_CONVERTED = "Nothing is converted, and 1 mg/kg is 1,000 µg/kg."


def read_toxin_rows(
    sources: Sequence[Source], options: ToxinSection, sites: Sites | None, notes: Notes
) -> tuple[pd.DataFrame, str]:
    """Return rows as `read_samples` does, always with `species`; and the unit, if any is stated."""
    if not sources:
        return no_samples().assign(species=""), options.unit or ""
    rows = read_samples(sources, options, sites, notes, options.unit)
    stated = rows.attrs["unit"]
    species = rows["species"].fillna("") if "species" in rows else pd.Series("", rows.index, object)
    sound = (rows["doubt"] == "").to_numpy()
    if (blank := (species == "").to_numpy() & sound).any() and not blank[sound].all():
        notes.caution(
            f"No species is given for {counted(int(blank.sum()), 'toxin result')} (the first is "
            f"{place_of(rows, int(np.argmax(blank)))}). They count as a species of their own: fill them in."
        )
    spelling = commonest_spellings(species.to_numpy(object), "species", notes)
    point_out_twins(species.map(spelling).to_numpy(object), "species", options, notes)
    return rows.assign(species=species.map(spelling)), options.unit or stated


def _limit(options: ToxinSection, place: str) -> float:
    """Return the limit for a species that has none of its own: that of "*", or else the lowest."""
    if options.threshold is None:
        raise InputError(
            f"{place} has no toxin.threshold. Set it to the regulatory limit, in the unit of the results: "
            "such as 160 µg/kg for DSP, 800 µg/kg for PSP or 20 mg/kg for ASP."
        )
    limits = options.threshold if isinstance(options.threshold, dict) else {"*": options.threshold}
    lowest = min(limits.values())
    if isinstance(options.detection_limit, float) and options.detection_limit >= lowest:
        raise InputError(
            f"{place}: toxin.detection_limit ({options.detection_limit:g}) is not below toxin.threshold "
            f"({lowest:g}), so no result could show that shellfish are under the limit. Give both "
            f"in the unit of the results. {NO_UNIT_IS_CONVERTED}"
        )
    return limits.get("*", lowest)


def _species_limits(rows: pd.DataFrame, limits: Mapping[str, float], notes: Notes) -> dict[str, float]:
    """Return the limit of each species that has its own. The pattern with the most letters wins."""
    found, used = {}, {"*"}
    for species in rows["species"].unique():
        if patterns := [pattern for pattern in limits if pattern != "*" and matches(species, pattern)]:
            best = max(
                patterns, key=lambda text: (len(text) - text.count("*"), "*" not in text, -limits[text])
            )
            found[species], used = limits[best], used | set(patterns)
    lacking = sorted(set(rows["species"][rows["doubt"] == ""]) - set(found))
    if lacking and "*" not in limits:
        raise InputError(
            f"toxin.threshold has no limit for the species {listed(lacking, 100)}. Add each, or add the "
            'limit for all other species under "*".'
        )
    if len(rows) and (idle := [pattern for pattern in limits if pattern not in used]):
        notes.caution(f"No species matches {listed(idle)} (toxin.threshold). Check the spelling.")
    return found


def _check_non_detects(rows: pd.DataFrame, limit: pd.Series, notes: Notes) -> None:
    absent, detections = rows["censor"] == NON_DETECT, rows.loc[rows["censor"] == COUNTED, "value"]
    if (vague := (absent & (rows["value"] >= limit)).to_numpy()).any():
        notes.caution(
            f"The detection limit is not below toxin.threshold for {counted(int(vague.sum()), 'non-detect')} "
            f"(the first is {place_of(rows, int(np.argmax(vague)))}). None of them counts as a clean result."
        )
    if (absent & rows["value"].isna()).any():
        if detections.empty:
            raise InputError(
                "Some toxin results are non-detects without a limit, and there is no detection to take one "
                "from. Set toxin.detection_limit."
            )
        notes.say("A toxin non-detect without a limit takes the smallest detection (toxin.detection_limit).")


def _doubts(rows: pd.DataFrame, options: ToxinSection, limit: float) -> list[str]:
    """Return warnings about the size of the results.

    Results that are too small would open every zone, so those are refused unless the study backs them.
    """
    found, doubts = rows[rows["censor"] == COUNTED], []
    if found.empty:
        return []
    median, lowest = found["value"].median(), options.detection_limit
    small = median < limit / FAR_BELOW and found["value"].max() < limit / 10
    if small or (median > FAR_ABOVE * limit and len(found) >= ENOUGH):
        doubts.append(
            f"The toxin results look as if they were in another unit than toxin.threshold: the median "
            f"detection is {median:g}, and the limit is {limit:g}. {NO_UNIT_IS_CONVERTED}"
        )
        if small and not (isinstance(lowest, float) and lowest <= median):
            raise InputError(
                f"{doubts[0]} Correct toxin.threshold. If it is right, confirm that by setting "
                "toxin.detection_limit to the laboratory's, in the same unit."
            )
    for parts in (found["file"], found["date"].dt.year):
        groups = found["value"].groupby(parts)
        medians = groups.median()[groups.size() >= ENOUGH]
        if medians.max() > FAR_APART * medians.min():
            doubts.append(
                f"The toxin results may be in mixed units: the median detection is {medians.min():g} in "
                f"{medians.idxmin()}, and {medians.max():g} in {medians.idxmax()}. {NO_UNIT_IS_CONVERTED}"
            )
            break
    return doubts


def _limit_doubts(limit: float, unit: str, options: ToxinSection) -> list[str]:
    """Question a limit that is a usual one in another unit than that of the results, and not in theirs."""
    found = find_unit(unit)
    if found is None or found.kind != (MASS, MASS) or round(limit * found.size, 6) in USUAL_LIMITS:
        return []
    for other, size in USUAL_UNITS.items():
        if limit * size in USUAL_LIMITS and (size < found.size or size == 10 * found.size):
            text = (
                f"The toxin results are in {quoted(unit)}, but toxin.threshold is {limit:g}, which is a "
                f"usual limit in {other}. In the unit of the results, that is {limit * size / found.size:g}."
            )
            if size < found.size and options.unit is None:
                raise InputError(
                    f"{text} Correct toxin.threshold. If it is right, confirm that by setting toxin.unit."
                )
            return [text]
    return []


def finished_toxin(rows: pd.DataFrame, unit: str, options: ToxinSection, place: str, notes: Notes) -> Toxin:
    """Return the study's toxin, from rows that have `site`."""
    limit = _limit(options, place)
    own = _species_limits(rows, options.threshold, notes) if isinstance(options.threshold, dict) else {}
    sound = rows[rows["doubt"] == ""]
    _check_non_detects(sound, sound["species"].map(own).fillna(limit).astype(float), notes)
    doubts = _limit_doubts(limit, unit, options) + _doubts(sound, options, limit)
    for doubt in doubts:
        notes.caution(doubt)
    results, evidence = finished_samples(rows, options, notes)
    return Toxin(
        results, limit, unit, options.clear_tests, options.clear_gap_days, tuple(doubts), evidence, own
    )
