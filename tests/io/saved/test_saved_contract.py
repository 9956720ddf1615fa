"""What saved runs rest on: array names, fingerprints and random streams.

A change to any of these makes a user's saved run fail to open, or be rebuilt. Add to these lists; do not
edit them.
"""

import numpy as np
import pytest

import habsmc
from habsmc.io.saved.netcdf import read_groups
from habsmc.io.saved.posterior_file import POSTERIOR
from habsmc.io.saved.state_file import STATE, load_state
from habsmc.runtime.streams import stream
from tests.builders import build_study
from tests.io.test_format_versions import FORMATS, ROWS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.runtime.errors.HabsmcWarning")]

STATE_ARRAYS = {
    "base": "theta events mass first step evidence ess",
    "field": "shared_mean shared_covariance own_mean own_slope own_covariance mass growth_left age lean "
    "source fade variance step past",
}


def study_of(preset):
    return build_study([[0.7, 0.2], [0.1, 0.8]], ROWS, preset=preset, delta=0.01)


def layout(group):
    return {name: (values.dtype, values.ndim) for name, values in group.arrays.items()}


@pytest.mark.parametrize("preset", STATE_ARRAYS)
def test_a_new_state_has_the_released_arrays_and_fingerprints(preset, tmp_path):
    fit = habsmc.load_fit(FORMATS / f"{preset}-posterior-1.nc")
    habsmc.Tracker(tmp_path, fit=fit).update(study_of(preset), until="2024-01-03")
    paths = tmp_path / "state.nc", FORMATS / f"{preset}-state-1.nc"
    new, released = (read_groups(path, STATE)["checkpoint_0"] for path in paths)
    assert set(new.arrays) == set(STATE_ARRAYS[preset].split())
    assert layout(new) == layout(released)
    new, released = map(load_state, paths)
    assert new.setup == released.setup | ({} if preset == "base" else {"surges": "yes"})
    assert np.array_equal(new.inputs, released.inputs)


@pytest.mark.parametrize("preset", STATE_ARRAYS)
def test_a_new_fit_has_the_released_arrays_and_fingerprints(preset, tmp_path):
    habsmc.fit(study_of(preset), chains=2, draws=10, until="2024-01-03").save(tmp_path / "posterior.nc")
    paths = tmp_path / "posterior.nc", FORMATS / f"{preset}-posterior-1.nc"
    new, released = (read_groups(path, POSTERIOR) for path in paths)
    for name, group in released.items():
        assert layout(group).items() <= layout(new[name]).items()
        assert set(group.attributes) <= set(new[name].attributes)
    for name in ("model_digest", "network_digest", "defaults"):
        assert new["/"].attributes[name] == released["/"].attributes[name]


def test_a_label_names_the_same_stream():
    assert stream(7, "field update", 3, 1).bit_generator.random_raw() == 14842629730885478944
