"""A real programme's first report and its weeks, beside an earlier release."""

import shutil
import tempfile
from pathlib import Path

from benchmarks.measuring import note, verdict
from benchmarks.releases import PRESENT

FIRST, USUAL, WITH_NEW_STOCK = "2021-07-04", ("2021-07-11", "2021-07-18", "2021-07-25"), "2021-08-01"


def _costs(release, data: Path) -> dict[str, float]:
    """Return the CPU seconds of each job, on one thread."""
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(
            shutil.copytree(
                data / "studies/scotland-dsp", Path(scratch, "study"), copy_function=shutil.copyfile
            )
        )
        study.chmod(0o700)

        def run(day: str) -> float:
            arguments = "forecast", study, "--until", day, "--out", Path(scratch, "results"), "--threads", 1
            return release.run(*arguments, cache=str(Path(scratch, "cache"))).cpu_seconds

        Path(scratch, "cache").mkdir()
        costs = {"a first report from an empty cache": run(FIRST), "a usual week": min(map(run, USUAL))}
        with (study / "toxin.csv").open("a") as results:
            print(f"AB 041 1199 13,{WITH_NEW_STOCK},a new species,20", file=results)
        return costs | {"a week with a new stock": run(WITH_NEW_STOCK)}


def toxin(options):
    """Scottish DSP with its counts: 159 sites and eight years."""
    earlier, now = (_costs(release, options.data) for release in (options.earlier, PRESENT))
    for job, least in zip(now, (2.5, 2, 5), strict=True):
        note(f"{job}: {earlier[job]:.1f} CPU s earlier, {now[job]:.1f} now")
        yield verdict("times the speed", earlier[job] / now[job], least=least)
