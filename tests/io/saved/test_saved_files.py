from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray as xr

from habsmc.io.saved.checkpoint_file import FileCheckpoint
from habsmc.io.saved.netcdf import Group, write_groups
from habsmc.io.saved.posterior_file import load_fit, read_posterior, save_fit
from habsmc.io.saved.state_file import STATE, load_state, save_state
from habsmc.runtime.errors import HabsmcWarning, InputError
from tests.io.saved_runs import assert_same, awkward_arrays, awkward_fit, awkward_state


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.nc"


@pytest.mark.parametrize("steps", [(-1,), tuple(range(-1, 11))])
def test_a_state_comes_back_exactly(path, steps):
    save_state(awkward_state(steps), path)
    assert_same(load_state(path), awkward_state(steps))


@pytest.mark.parametrize("fit", [awkward_fit(), awkward_fit(rows=(), with_events=False)])
def test_a_fit_comes_back_exactly(path, fit):
    save_fit(fit, path)
    assert_same(load_fit(path), fit)
    assert load_fit(path).digest == fit.digest


def test_the_same_state_gives_the_same_bytes(path):
    save_state(awkward_state(), path)
    first = path.read_bytes()
    save_state(load_state(path), path)
    assert path.read_bytes() == first


def test_xarray_reads_a_state(path):
    save_state(awkward_state(), path)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert tree.attrs["format_version"] == 1
        assert tree["checkpoint_2"]["step"] == 3
        assert tree["checkpoint_2"]["mask"].dtype == bool


def test_a_fit_has_the_layout_of_arviz(path):
    fit = awkward_fit()
    save_fit(fit, path)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert (
            tree["posterior"]["alpha"].dims
            == tree["sample_stats"]["log_likelihood"].dims
            == ("chain", "draw")
        )
        assert np.array_equal(
            tree["posterior"]["background"].sel(site="007"), fit.draws["background"][..., 1]
        )
        assert np.array_equal(tree["observed_data"]["date"], fit.samples["date"])
        assert np.nansum(tree["events"]["events"].sel(column="size")) == np.nansum(fit.events[..., 3])


def test_any_damage_is_noticed(path):
    save_state(awkward_state((3,)), path)
    whole, rng = path.read_bytes(), np.random.default_rng(1)
    damaged = [
        b"",
        b"not NetCDF",
        whole[:100],
        whole[:-1],
        whole + b"\0",
        whole[:2048] + bytes(len(whole) - 2048),
    ]
    for position in [*range(0, 400, 5), *rng.integers(len(whole), size=150)]:
        flipped = whole[position] ^ (1 << int(rng.integers(8)))
        damaged.append(whole[:position] + bytes([flipped]) + whole[position + 1 :])
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"saved\.nc is damaged"):
            load_state(path)


def _damaged(path):
    save_state(awkward_state(), path)
    path.write_bytes(path.read_bytes()[:5000])


def _newer(path):
    write_groups(path, replace(STATE, version=STATE.version + 1), {"/": Group({})})


def _newer_without_this_checksum(path):
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = 99


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (_damaged, "damaged.*Move the file away"),
        (_newer, "newer habsmc.*Upgrade"),
        (_newer_without_this_checksum, "format version is 99"),
        (lambda path: save_fit(awkward_fit(), path), "posterior file, where a state file is needed"),
    ],
)
def test_an_unreadable_state_is_explained_and_kept(path, make, message):
    make(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        load_state(path)
    with pytest.raises(InputError, match=message):
        save_state(awkward_state(), path)
    assert path.read_bytes() == before


def test_a_missing_file_is_named(path):
    with pytest.raises(InputError, match=r"saved\.nc could not be read"):
        load_fit(path)


def test_another_programs_posterior_gives_its_scalar_draws(path):
    draws = np.arange(6.0).reshape(2, 3)
    posterior = xr.Dataset({"alpha": (("chain", "draw"), draws)}, {"chain": [0, 1]})
    posterior.to_netcdf(path, group="posterior", engine="h5netcdf")
    assert_same(read_posterior(path), {"alpha": draws})
    posterior.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="group named `posterior`"):
        read_posterior(path)


def test_a_checkpoint_keeps_each_key_until_it_is_cleared(tmp_path):
    checkpoint = FileCheckpoint(tmp_path / "progress")
    assert checkpoint.load("a-0") is None
    checkpoint.save("a-0", awkward_arrays(0))
    checkpoint.save("a-1", awkward_arrays(1))
    assert_same(FileCheckpoint(tmp_path / "progress").load("a-0"), awkward_arrays(0))
    assert checkpoint.load("b-0") is None
    checkpoint.clear()
    checkpoint.clear()
    assert not list(tmp_path.iterdir())


def test_a_damaged_checkpoint_costs_only_time_and_clearing_spares_other_files(path):
    save_state(awkward_state(), path)
    (path.parent / "a.checkpoint.nc").write_bytes(b"torn")
    with pytest.warns(HabsmcWarning, match="done again"):
        assert FileCheckpoint(path.parent).load("a") is None
    FileCheckpoint(path.parent).clear()
    assert list(path.parent.iterdir()) == [path]
