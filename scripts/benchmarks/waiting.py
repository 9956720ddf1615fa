"""What users wait for, beside an earlier release. The two take turns, so that a busy spell slows both."""

import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.measuring import note, two_cores, verdict
from benchmarks.releases import PRESENT, Cost, median_cost
from habsmc.io.tables.csv_output import read_csv

DINOPHYSIS = "studies/scotland-dinophysis/study.toml"
LAST_WEEK, THIS_WEEK = "2021-07-18", "2021-07-25"  # Sundays, at the height of the season
LEAST_SHARE = 0.9  # of the earlier speed: two runs of the same code can differ by nearly this much


def _in_turns(options, turns: int, *job):
    """[release, turn] CPU seconds and results of a job of `probe.py`, in the earlier release and now."""
    with ExitStack() as stack:
        probes = [stack.enter_context(release.probe(*job)) for release in (options.earlier, PRESENT)]
        return np.transpose([[probe() for probe in probes] for _ in range(turns)])


def _speed_up(seconds) -> float:
    return float(np.median(seconds[0] / seconds[1]))


def _milliseconds(seconds) -> str:
    return "{:.1f} ms earlier, {:.1f} ms now".format(*1000 * np.median(seconds, axis=1))


def block(options):
    """The block likelihood on Scottish Dinophysis: one thread, 16 particles a site."""
    seconds, _ = _in_turns(options, 21, "block", options.data / DINOPHYSIS, 16)
    note(_milliseconds(seconds))
    yield verdict("times the speed", _speed_up(seconds), least=3)


def kept(options):
    """The bootstrap and guided filters and the classic sampler: no slower than they were."""
    small, sounds = options.data / "studies/small-1", options.data / "studies/sounds"
    event_count = len(read_csv(small / "study-true-events.csv"))
    for what, turns, *job in [
        ("bootstrap, 10 sites, 20,000 particles", 41, "bootstrap", small / "study-fixed.toml", 20_000),
        ("bootstrap, 386 sites, 1,000 particles", 41, "bootstrap", sounds / "season-1-fixed.toml", 1000),
        ("guided, 10 sites, 1,000 particles", 101, "guided", small / "study-fixed.toml", 1000),
        ("classic, a segment of sweeps", 41, "classic", small / "study.toml", event_count),
    ]:
        seconds, results = _in_turns(options, turns, *job)
        spread = "; SD {:.2f} earlier, {:.2f} now".format(*results.std(axis=1, ddof=1))
        note(f"{what}: {_milliseconds(seconds)}{spread if job[0] == 'guided' else ''}")
        yield verdict("times the speed", _speed_up(seconds), least=LEAST_SHARE)


def _medians(costs: tuple[list[Cost], list[Cost]]) -> list[Cost]:
    """Of the earlier release's runs and of the present one's, which are also printed."""
    medians = [median_cost(runs) for runs in costs]
    for label, runs, median in zip(("earlier", "now"), costs, medians, strict=True):
        seconds = sorted(run.seconds for run in runs)
        note(f"{label}: {median}; {len(runs)} runs, of {seconds[0]:.1f} to {seconds[-1]:.1f} s")
    return medians


def _without_model(study: Path, folder: str) -> Path:
    """A copy of the study with no [model] section, as a user would write it."""
    copy = Path(shutil.copytree(study.parent, folder, dirs_exist_ok=True, copy_function=shutil.copyfile))
    copy.chmod(0o700)
    sections = study.read_text().split("\n[")
    (copy / study.name).write_text("\n[".join(text for text in sections if not text.startswith("model")))
    return copy / study.name


def _cold_share(options, study: Path) -> float:
    releases, costs = (options.earlier, PRESENT), ([], [])
    for _ in range(3):
        for release, found in zip(releases, costs, strict=True):
            with tempfile.TemporaryDirectory() as out:
                found.append(release.run("forecast", study, "--horizon", 7, "--out", out, cold=True))
    earlier, now = _medians(costs)
    return now.cpu_seconds / earlier.cpu_seconds


def cold(options):
    """A first 10-site forecast from an empty cache, with the base model at fixed parameters."""
    share = _cold_share(options, options.data / "studies/small-1/study-fixed.toml")
    yield verdict("share of the CPU time", share, most=0.5)


def cold_default(options):
    """The same with each release's default model, which has to be fitted first."""
    with tempfile.TemporaryDirectory() as folder:
        study = _without_model(options.data / "studies/small-1/study-fixed.toml", folder)
        yield verdict("share of the CPU time", _cold_share(options, study), most=0.5)


def week(options):
    """A week's update and forecast on Scottish Dinophysis, as one command, from a saved fit and state."""
    study, releases, costs = options.data / DINOPHYSIS, (options.earlier, PRESENT), ([], [])
    with tempfile.TemporaryDirectory() as scratch:
        for release in releases:
            (saved := Path(scratch, release.name)).mkdir()
            with release.probe("stand_in_fit", study, saved / "posterior.nc", LAST_WEEK):
                release.run("forecast", study, "--until", LAST_WEEK, "--out", saved)
        for turn in range(15):
            for release, found in zip(releases, costs, strict=True):
                out = shutil.copytree(Path(scratch, release.name), Path(scratch, f"{release.name}-{turn}"))
                found.append(release.run("forecast", study, "--until", THIS_WEEK, "--out", out))
    earlier, now = _medians(costs)
    yield verdict("times the speed", earlier.seconds / now.seconds, least=1.5)


def _first_run(most: float, *arguments):
    with two_cores(), tempfile.TemporaryDirectory() as out:
        cost = PRESENT.run(*arguments, "--out", out, cold=True)
    note(str(cost))
    yield verdict("seconds", cost.seconds, most=most)


def report(options):
    """A first report on Scottish Dinophysis, with its fit: two cores, an empty cache."""
    yield from _first_run(120, "forecast", options.data / DINOPHYSIS)


def demo(options):
    """The demo: two cores, an empty cache."""
    yield from _first_run(180, "demo")
