"""What users wait for, beside an earlier release. The two take turns, so that a busy spell slows both."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import habsmc
from benchmarks.measuring import note, two_cores, verdict
from benchmarks.releases import PRESENT
from habsmc.io.tables.csv_output import read_csv

DINOPHYSIS = "studies/scotland-dinophysis/study.toml"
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


def kept(options):
    """The filters and the classic sampler: no slower than they were."""
    small, sounds = options.data / "studies/small-1", options.data / "studies/sounds"
    event_count = len(read_csv(small / "study-true-events.csv"))
    for what, turns, *job in [
        ("block, Scottish Dinophysis, 16 particles", 21, "block", options.data / DINOPHYSIS, 16),
        ("bootstrap, 10 sites, 20,000 particles", 41, "bootstrap", small / "study-fixed.toml", 20_000),
        ("bootstrap, 386 sites, 1,000 particles", 41, "bootstrap", sounds / "season-1-fixed.toml", 1000),
        ("guided, 10 sites, 1,000 particles", 101, "guided", small / "study-fixed.toml", 1000),
        ("classic, a segment of sweeps", 41, "classic", small / "study.toml", event_count),
    ]:
        seconds, results = _in_turns(options, turns, *job)
        spread = "; SD {:.2f} earlier, {:.2f} now".format(*results.std(axis=1, ddof=1))
        note(f"{what}: {_milliseconds(seconds)}{spread if job[0] == 'guided' else ''}")
        yield verdict("times the speed", _speed_up(seconds), least=LEAST_SHARE)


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


def fits(options):
    """Full fits of two real studies, on one thread."""
    for name in options.studies or ("tampa", "scotland-dinophysis"):
        seconds = []
        for release in (PRESENT, options.earlier):
            with tempfile.TemporaryDirectory() as out:
                study, path = options.data / "studies" / name, Path(out, "posterior.nc")
                cost = release.run("fit", study, "--threads", 1, "--out", out)
                fit = habsmc.load_fit(path)
            seconds.append(cost.cpu_seconds)
            r_hat, ess = fit.summary["r_hat"], fit.summary["ess"]
            note(
                f"{name}, {release.name}: {cost}; {fit.draws['alpha'].size:,} draws, R-hat up to "
                f"{r_hat.max():.3f}, ESS from {ess.min():.0f} (median {ess.median():.0f})"
            )
        yield verdict("times the speed", seconds[1] / seconds[0], least=2)
