"""Make the Californian and Tampa Bay studies from the published files.

FILES/california/ holds CalHABMAP's CSV export for each pier. FILES/tampa/ holds fwcpyro20112023.csv and
pyro_routine.csv, from the Tampa Bay Estuary Program.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

METRES_A_DEGREE = 111_000
SERIATA = "Pseudo_nitzschia_seriata_group"


def in_metres(degrees: pd.DataFrame) -> np.ndarray:
    """Return [row, 2] the columns `lon` and `lat` on a plane that is true at their mean latitude."""
    return (
        degrees[["lon", "lat"]].to_numpy() * METRES_A_DEGREE * [np.cos(np.radians(degrees["lat"].mean())), 1]
    )


def california(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the piers, and every count of the seriata group, on its date in UTC."""
    rows = pd.concat(pd.read_csv(path, skiprows=[1]) for path in sorted(folder.glob("*.csv")))
    rows = rows.dropna(subset=SERIATA).rename(
        columns={"Location_Code": "site", "longitude": "lon", "latitude": "lat"}
    )
    sites = rows.groupby("site", as_index=False)[["lon", "lat"]].median()
    return sites, rows.assign(date=rows["time"].str[:10], concentration=rows[SERIATA])


def tampa(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the routine stations, and the counts at just those positions, without repeated rows.

    A blank count is a non-detect.
    """
    sites = pd.read_csv(folder / "pyro_routine.csv").rename(columns={"name": "site"})
    rows = pd.read_csv(folder / "fwcpyro20112023.csv").rename(columns={"Longitude": "lon", "Latitude": "lat"})
    rows = rows.drop_duplicates().merge(sites, on=["lon", "lat"])
    return sites, rows.assign(concentration=rows["pyro"].fillna(0))


# Each study's reader, further keys of [samples], first day and threshold.
STUDIES = {
    "california": (california, "", "2005-05-30", 10_000),
    "tampa": (tampa, "detection_limit = 333\n", "2011-04-11", 100_000),
}


def prepare(name: str, files: Path, out: Path) -> None:
    read, keys, start, threshold = STUDIES[name]
    sites, samples = read(files / name)
    out.mkdir(parents=True)
    sites[["x", "y"]] = in_metres(sites).round()
    sites[["site", "x", "y"]].to_csv(out / "sites.csv", index=False)
    samples = samples[["site", "date", "concentration"]]
    samples.sort_values(["date", "site"]).to_csv(out / "study-samples.csv", index=False)
    (out / "study.toml").write_text(
        f'[sites]\nfile = "sites.csv"\n\n[samples]\nfile = "study-samples.csv"\n{keys}\n'
        f"[time]\nstart = {start}\nstep_days = 7\n\n[forecast]\nthreshold = {threshold}\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, metavar="FILES")
    parser.add_argument("out", type=Path, help="a folder in which to make one for each study")
    options = parser.parse_args()
    for name in STUDIES:
        prepare(name, options.files, options.out / name)
