"""Print how much the zones' risks differ between seeds, on six months of Scottish Dinophysis."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import habsmc

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    parser.add_argument("--study", default="scotland-dinophysis")
    parser.add_argument("--start", default="2019-02-04")
    parser.add_argument("--until", default="2019-07-28")
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    warnings.simplefilter("ignore", habsmc.HabsmcWarning)
    study = habsmc.load_study(options.data / "studies" / options.study, {"time.start": options.start})
    tables = [
        habsmc.forecast(study, until=options.until, seed=seed).closures for seed in range(options.seeds)
    ]
    risks = np.array([table.sort_values("zone")["risk"] for table in tables])
    middling = risks[:, (risks.mean(axis=0) >= 0.05) & (risks.mean(axis=0) <= 0.5)]
    spread = np.sqrt(middling.var(axis=0, ddof=1).mean())
    print(
        f"SD between seeds, each with its own fit, over {middling.shape[1]} zones at 5% to 50%: {spread:.4f}"
    )
