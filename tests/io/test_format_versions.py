"""Files that users already have must keep working.

`formats/` holds a simulated run of each model in each format version. A released version's files are never
made again: where a change breaks them, raise the version and teach the reader the old one. To write the
present version's files, run `python -m tests.io.test_format_versions`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from habsmc.engines.fitting import fit_problem
from habsmc.engines.registry import online_filter
from habsmc.forecasting.tracking import Changes, catch_up
from habsmc.io.saved.checkpoint_file import CHECKPOINT, FileCheckpoint
from habsmc.io.saved.posterior_file import POSTERIOR, load_fit, save_fit
from habsmc.io.saved.state_file import STATE, load_state, save_state
from habsmc.runtime.executors import SERIAL
from habsmc.study.problem import make_problem
from tests.builders import START, build_study
from tests.io.saved_runs import assert_same, awkward_arrays

FORMATS = Path(__file__).with_name("formats")
ROWS = [(0, 0, 0.1, -1), (0, 1, 0.1, -1), (1, 0, 0.8), (2, 0, 1.9), (2, 1, 0.4), (4, 1, 0.9)]


def problem_until(step, preset):
    study = build_study([[0.7, 0.2], [0.1, 0.8]], ROWS, preset=preset, delta=0.01)
    return make_problem(study, START + np.timedelta64(step, "D"))


def versions(form):
    return range(1, form.version + 1)


@pytest.mark.parametrize("preset", ["base", "field"])
@pytest.mark.parametrize("version", versions(POSTERIOR))
def test_a_saved_fit_still_starts_a_tracker(preset, version):
    fit, problem = load_fit(FORMATS / f"{preset}-posterior-{version}.nc"), problem_until(4, preset)
    assert (fit.site_names, fit.draws["alpha"].shape, fit.steps) == (("S1", "S2"), (2, 10), 3)
    state, _ = catch_up(online_filter(problem, fit, 0, SERIAL), problem, fit, 0)
    assert state.step == 4


@pytest.mark.parametrize("preset", ["base", "field"])
@pytest.mark.parametrize("version", versions(STATE))
def test_a_saved_state_still_resumes(preset, version):
    fit, problem = load_fit(FORMATS / f"{preset}-posterior-1.nc"), problem_until(4, preset)
    engine = online_filter(problem, fit, 0, SERIAL)
    saved = load_state(FORMATS / f"{preset}-state-{version}.nc")
    state, changes = catch_up(engine, replace(problem, threshold=1e9), fit, 0, saved)
    assert changes == Changes(samples_taken_in=1)
    # A field model without surges may have disbelieved a high result, so that is taken in again.
    assert catch_up(engine, problem, fit, 0, saved)[1].rewound_to == (2 if preset == "field" else None)
    assert 0.1 < np.median(engine.predict(problem, state.checkpoints[-1], 1).concentration[:, 0, 1]) < 10


@pytest.mark.parametrize("version", versions(CHECKPOINT))
def test_a_saved_checkpoint_still_loads(version):
    assert_same(FileCheckpoint(FORMATS).load(f"fit-{version}"), awkward_arrays())


if __name__ == "__main__":
    FileCheckpoint(FORMATS).save(f"fit-{CHECKPOINT.version}", awkward_arrays())
    for name in ("base", "field"):
        early = problem_until(2, name)
        if not (fit_path := FORMATS / f"{name}-posterior-{POSTERIOR.version}.nc").exists():
            save_fit(fit_problem(early, seed=0, executor=SERIAL, chains=2, draws=10), fit_path)
        if not (state_path := FORMATS / f"{name}-state-{STATE.version}.nc").exists():
            first = load_fit(FORMATS / f"{name}-posterior-1.nc")
            save_state(catch_up(online_filter(early, first, 0, SERIAL), early, first, 0)[0], state_path)
