"""A forecast in other programs' formats: GeoJSON, and the Ecological Forecasting Initiative's table."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import mapping
from shapely.geometry.polygon import orient

from habsmc.forecasting.forecast import Forecast
from habsmc.io.atomic import replacing
from habsmc.runtime.errors import warn
from habsmc.runtime.streams import stream
from habsmc.study.coordinates import convert, cut_at_antimeridian, near
from habsmc.study.sites import Sites

EFI_MEMBERS = 200


def _geometries(sites: Sites) -> list[dict[str, Any] | None]:
    """Return each site's polygons, else its point, as RFC 7946 asks: in degrees, wound, and cut at 180."""
    points, shapes = sites.lonlat, np.array(sites.shapes or [None] * len(sites), object)
    if points is None:
        if sites.xy is None or sites.crs is None:
            why = "have no positions" if sites.xy is None else "are in metres, and sites.crs is not set"
            warn(f"The sites {why}, so the GeoJSON has no geometry. Join it to your own layer by `site`.")
            return [None] * len(sites)
        points = convert(sites.xy, sites.crs)
        shapes = shapely.transform(shapes, lambda corners: convert(corners, sites.crs))
    geometries: list[dict[str, Any] | None] = []
    for shape, (lon, lat) in zip(shapes, points, strict=True):
        if shape is None:
            geometries.append(None if np.isnan(lon) else mapping(shapely.Point(near(lon), lat)))
        else:
            geometries.append(mapping(shapely.MultiPolygon(list(map(orient, cut_at_antimeridian(shape))))))
    return geometries


def write_geojson(
    forecast: Forecast, closures: pd.DataFrame, seen: Collection[str], path: str | Path
) -> None:
    """Write a feature per site, with its zone's advice and its own risk: overall, and at each horizon.

    `seen` names the sites that recent clean results speak for. A site that is not harvested has no advice.
    """
    sites = forecast.problem.sites
    names = list(sites.zones or sites.names)
    zones = (
        closures.set_index("zone")
        .reindex(names)
        .reset_index(drop=True)[sites.advised]
        .reindex(range(len(sites)))
    )
    columns: dict[str, Any] = {
        "site": sites.names,
        "zone": names,
        "origin": str(forecast.dates[0]),
        "until": str(forecast.last_covered),
        "advice": zones["advice"],
        "zone_risk": zones["risk"],
        "risk": forecast.site_risk,
        "seen": [name in seen for name in sites.names],
    }
    if "basis" in zones:
        columns |= {name: zones[name] for name in ("basis", "toxin_risk")}
    if sites.xy is not None and sites.lonlat is None and sites.crs is None:
        columns |= pd.DataFrame(sites.xy, columns=["x", "y"]).to_dict("series")
    for horizon, rows in forecast.table.groupby("horizon"):
        columns |= {f"{name}_{horizon}": rows[name].to_numpy(float) for name in ("p_exceed", "q50")}
    features = [
        {"type": "Feature", "properties": properties, "geometry": geometry}
        for properties, geometry in zip(
            pd.DataFrame(columns).astype(object).replace({np.nan: None}).to_dict("records"),
            _geometries(sites),
            strict=True,
        )
    ]
    text = json.dumps(
        {"type": "FeatureCollection", "features": features}, ensure_ascii=False, allow_nan=False
    )
    with replacing(path, or_beside=True) as temporary:
        temporary.write_text(text, encoding="utf-8")


def efi_table(
    forecast: Forecast,
    project_id: str,
    *,
    laboratory: bool = False,
    model_id: str | None = None,
    variable: str | None = None,
) -> pd.DataFrame:
    """Return a row per date, site and member, for at most `EFI_MEMBERS` equally weighted members.

    The prediction is the true concentration. With `laboratory` it is a result, with its error but before
    any detection limit, which is what to submit where forecasts are scored against samples.
    """
    ensemble, dates, names = forecast.ensemble, forecast.dates, forecast.problem.sites.names
    rng = stream(forecast.seed, "export", ensemble.origin)
    chosen = rng.permutation(len(ensemble.concentration))[:EFI_MEMBERS]
    values = ensemble.concentration[chosen]
    if laboratory:
        logs = [ensemble.draw_log_results(horizon, rng)[chosen] for horizon in range(len(dates))]
        values = np.exp(np.stack(logs, axis=1), dtype=float)
    horizon, site, member = np.indices((len(dates), len(names), len(chosen))).reshape(3, -1)
    weeks, days = divmod(forecast.problem.calendar.step_days, 7)
    return pd.DataFrame(
        {
            "project_id": project_id,
            "model_id": model_id or "habsmc",
            "datetime": dates[horizon],
            "reference_datetime": dates[0],
            "duration": f"P{7 * weeks + days}D" if days else f"P{weeks}W",
            "site_id": np.array(names, object)[site],
            "family": "ensemble",
            "parameter": member + 1,
            "variable": variable or ("sample_concentration" if laboratory else "concentration"),
            "prediction": values[member, horizon, site],
        }
    )
