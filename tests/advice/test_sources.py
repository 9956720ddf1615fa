import numpy as np
import pytest

from habsmc.advice.sources import COLUMNS, source_table
from tests.made_forecasts import ORIGIN, date_of, made_forecast


def test_touching_blooms_are_traced_apart_and_to_unsampled_sites():
    members, site, step = np.zeros((100, 1, 6)), np.full((100, 6), -1), np.full((100, 6), -1)
    members[:, 0, :2], members[:60, 0, 2:4] = [9000, 3000], [2000, 4000]
    site[:70, :2], site[70:, :2], site[:60, 2:4] = 5, 0, 3
    step[:70, :2], step[70:, :2], step[:60, 2:4] = 10 + np.arange(70)[:, None] % 5, 20, 25
    table = source_table(made_forecast(members, [(ORIGIN, 0, 9000)], sources=(site, step)))

    found = table[["bloom", "centre", "sites", "source", "sampled"]].to_numpy().tolist()
    assert found == [[1, "S1", 2, "S6", False], [1, "S1", 2, "S1", True], [2, "S4", 2, "S4", False]]
    assert table["p_source"].tolist() == pytest.approx([70 / 101, 30 / 101, 60 / 61])
    assert table["p_bloom"].tolist() == pytest.approx(np.array([100.5, 100.5, 60.5]) / 101)
    assert table.loc[0, ["onset_early", "onset", "onset_late"]].tolist() == list(date_of([10, 12, 14]))


@pytest.mark.parametrize("level, traced", [(0.0, 50), (5000.0, 50), (5000.0, 0)])
def test_no_bloom_or_no_known_onset_gives_an_empty_table(level, traced):
    table = source_table(made_forecast(np.full((50, 1, 2), level), sources=np.full((2, traced, 2), -1)))
    assert table.empty and tuple(table.columns) == COLUMNS
