"""A real programme's first report and its weeks, beside an earlier release."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measuring import note, timed, two_cores, verdict
from benchmarks.releases import PRESENT

DSP = "studies/scotland-dsp"
FIRST, USUAL, WITH_NEW_STOCK = "2021-07-04", ("2021-07-11", "2021-07-18", "2021-07-25"), "2021-08-01"


def _costs(release, data: Path) -> dict[str, float]:
    """Return the CPU seconds of each job, on one thread."""
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(shutil.copytree(data / DSP, Path(scratch, "study"), copy_function=shutil.copyfile))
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


def regression(options):
    """A logistic regression on the same results, from the raw table to next week's chances."""
    command = [sys.executable, Path(__file__).with_name("baseline_regression.py"), options.data / DSP]
    printed, seconds = timed(subprocess.check_output, command, clock=time.perf_counter)
    note(f"{printed.decode().strip()}, in {seconds:.1f} s")
    yield True


def hazards(options):
    """A week of the three-hazard Scottish programme on two cores, beside the earlier release's of one."""
    jobs = (options.earlier, options.data / DSP), (PRESENT, options.data / "studies/scotland-programme")
    with tempfile.TemporaryDirectory() as scratch, two_cores():
        costs = [
            [
                release.run("forecast", study, "--until", day, "--out", Path(scratch, release.name))
                for release, study in jobs
            ]
            for day in (FIRST, *USUAL)
        ]
    earlier, now = map(min, zip(*costs[1:], strict=True))
    note(f"the first report: {costs[0][1]}")
    note(f"a week: {earlier} earlier for one hazard, {now} now for three")
    yield verdict("share of the time", now.seconds / earlier.seconds, most=1)


def more_hazards(options):
    """A first report with ten hazards and with one, each on the last two years of Tampa Bay."""
    source, costs = options.data / "studies/tampa", []
    for count in (1, 1, 10):  # the first run may have to compile
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(source, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
            Path(folder).chmod(0o700)
            with Path(folder, "study.toml").open("a") as study:
                study.writelines(
                    f"\n[hazards.h{k}]\nforecast.threshold = {10_000 + k}\n" for k in range(count)
                )
            costs.append(PRESENT.run("forecast", folder, "--set", "time.start=2022-01-03"))
    note(f"one: {costs[1]}; ten: {costs[2]}")
    yield verdict("times the CPU time", costs[2].cpu_seconds / costs[1].cpu_seconds, most=12)
    yield verdict("times the memory", costs[2].peak / costs[1].peak, most=12)
