"""What `check` reports of a study's toxin."""

from typing import Any

from habsmc.io.tables.notes import counted, listed
from habsmc.report.wording import number
from habsmc.study.calendar import up_to
from habsmc.study.samples import NON_DETECT
from habsmc.study.study import Study


def describe_toxin(study: Study, until: Any) -> tuple[dict[str, Any], list[str]]:
    """Return fields that are ready for JSON, and lines of text."""
    toxin = study.toxin
    assert toxin is not None
    results = up_to(toxin.results, until)
    detected = results.loc[results["censor"] != NON_DETECT, "value"]
    species, uncounted = (
        sorted(set(results["species"]) - {""}),
        set(results["site"]) - set(study.samples["site"]),
    )
    fields: dict[str, Any] = {
        "results": len(results),
        "non_detects": len(results) - len(detected),
        "exceedances": int((detected >= results["species"].map(toxin.limit_of)[detected.index]).sum()),
        "sites": results["site"].nunique(),
        "species": species,
        "first_date": f"{results['date'].min():%Y-%m-%d}" if len(results) else None,
        "last_date": f"{results['date'].max():%Y-%m-%d}" if len(results) else None,
        "result_sum": float(detected.sum()),
    }
    lines = ["There are no results."]
    if len(results):
        lines = [
            f"{counted(len(results), 'result')} at {fields['sites']:,} of the sites, from "
            f"{fields['first_date']} to {fields['last_date']}: {len(detected):,} detected, "
            f"{fields['non_detects']:,} not.",
            f"Species: {listed(species, 20)}."
            if species
            else "No column names the species, so each site is taken to have one (toxin.species).",
        ]
    if len(detected):
        lowest, highest, usual = map(number, (detected.min(), detected.max(), detected.median()))
        lines.append(f"Detections run from {lowest} to {highest}, with a median of {usual}.")
    if uncounted and len(study.samples):
        lines.append(f"Sites with toxin results but no counts of their own: {len(uncounted):,}.")
    if study.transport.origin == "file" or study.covariates is not None:
        lines.append("The toxin model uses distances, and neither the transport matrix nor covariates.")
    limit = f"{number(toxin.threshold)} {toxin.unit}".strip()
    limit += "".join(f", or {number(own)} for {name}" for name, own in toxin.species_limits.items())
    return fields, [
        *lines,
        f"The limit is {limit}, reached by {counted(fields['exceedances'], 'result')}.",
        f"Such a result closes its zone until that site and species has "
        f"{counted(toxin.clear_tests, 'result')} in a row under the limit, at least "
        f"{counted(toxin.clear_gap_days, 'day')} apart (toxin.clear_tests, toxin.clear_gap_days).",
    ]
