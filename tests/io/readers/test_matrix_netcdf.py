import numpy as np
import pandas as pd
import pytest
import xarray as xr

from habsmc.runtime.errors import InputError
from tests.io.input_files import SITES, dense, load, noted

pytestmark = pytest.mark.slow

SHARES = np.array([[0.5, 0.25, 0], [0, 0.5, 0.125], [0, 0, 0.75]])


def read(folder, variables, engine="h5netcdf", **keys):
    xr.Dataset(variables).to_netcdf(folder / "flow.nc", engine=engine)
    return load(folder, {"transport": {"file": "flow.nc", **keys}}, sites=SITES)


def test_dimensions_that_say_nothing_get_a_warning_until_rows_is_set(tmp_path):
    assert noted(read(tmp_path, {"m": (("i", "j"), SHARES)}), "transport.rows")
    study = read(tmp_path, {"m": (("i", "j"), SHARES.T)}, rows="destination")
    assert dense(study).tolist() == SHARES.tolist() and not noted(study, "transport.rows")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_series_with_names_in_a_variable_of_their_own(tmp_path, engine):
    series = np.stack([SHARES, SHARES / 2], axis=-1)[::-1, ::-1, None]
    variables = {
        "connectivity": (("from", "to", "depth", "time"), np.where(series > 0, series, np.nan)),
        "distance": (("from", "to"), np.ones((3, 3))),
        "name": ("site", np.array([b"C", b"B", b"A"])),
        "time": pd.to_datetime(["2024-01-01 12:00", "2024-02-01 12:00"]),
    }
    study = read(tmp_path, variables, engine)
    assert list(map(str, study.transport.dates)) == ["2024-01-01", "2024-02-01"]
    assert dense(study, 1).tolist() == (SHARES / 2).tolist() and noted(study, "8 missing values")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"u": ("x", [1.0])}, r"no matrix.*CSV or \.npy"),
        ({"a": (("i", "j"), SHARES), "b": (("i", "j"), SHARES)}, r'"a", "b"\. Set transport\.sheet'),
        ({"u": (("time", "x"), SHARES)}, 'dimensions "time", "x"'),
        ({"a": (("source", "sink"), SHARES, {"units": "%"})}, "per cent"),
        ({"a": (("month", "source", "sink"), [SHARES, SHARES])}, r"transport\.dates"),
    ],
)
def test_what_is_not_one_matrix_of_shares(tmp_path, variables, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, variables)
