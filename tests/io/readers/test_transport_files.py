import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from habsmc.runtime.errors import InputError
from tests.io.input_files import SITES, dense, load, noted

SHARES = np.array([[0.6, 0.3, 0.05], [0.0, 0.7, 0.25], [0.125, 0.0, 0.8]])


def edges(shares, names):
    return pd.DataFrame(
        [(names[i], names[j], shares[i, j]) for i, j in np.argwhere(shares)], columns=["from", "to", "p"]
    )


def forms(shares, names):
    """The same matrix as pandas, R, numpy and MATLAB write it."""
    frame, count = pd.DataFrame(shares, names, names), len(names)
    shuffled, counting = frame.iloc[::-1, np.roll(range(count), 1)], [f"V{k + 1}" for k in range(count)]
    return {
        "labelled": shuffled.to_csv(),
        "named corner": shuffled.to_csv(index_label="source\\destination", sep=";", decimal=","),
        "no corner": shuffled.to_csv(index_label=False, sep="\t"),
        "zero corner": frame.to_csv(index_label="0"),
        "header only": frame.iloc[::-1, ::-1].to_csv(index=False),
        "labels only": frame.iloc[::-1, ::-1].to_csv(header=False),
        "bare": frame.to_csv(header=False, index=False),
        "spaced": frame.to_csv(header=False, index=False, sep=" ", float_format="%.18e"),
        "placeholders": frame.to_csv(header=counting, index=False),
        "row numbers": pd.DataFrame(shares, range(1, count + 1), counting).to_csv(),
        "edges": edges(shares, names).iloc[::-1, ::-1].to_csv(index=False),
        "bare edges": edges(shares, names).to_csv(index=False, header=False),
    }


@pytest.mark.slow
@pytest.mark.parametrize(("count", "numbered"), list(itertools.product([2, 3, 5], [False, True])))
def test_every_form_of_table_gives_the_same_matrix(tmp_path, count, numbered):
    rng = np.random.default_rng(count)
    names = [str(k + 1) if numbered else f"Bay {k}" for k in np.roll(range(count), 1)]
    random = np.round(
        np.eye(count) / 2 + rng.random((count, count)) * (rng.random((count, count)) < 0.7) / 10, 3
    )
    for shares in (random, np.eye(count)):
        for form, text in forms(shares, names).items():
            study = load(tmp_path, sites="site\n" + "\n".join(names), transport=text)
            assert np.array_equal(dense(study), shares), form


def test_arrays(tmp_path):
    np.save(tmp_path / "a.npy", SHARES)
    np.savez(tmp_path / "b.npz", matrix=SHARES[::-1, ::-1], sites=["C", "B", "A"])
    sparse.save_npz(tmp_path / "c.npz", sparse.csr_array(SHARES))
    for name in ("a.npy", "b.npz", "c.npz"):
        assert np.array_equal(dense(load(tmp_path, {"transport.file": name}, sites=SITES)), SHARES)
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(InputError, match="never loaded"):
        load(tmp_path, {"transport.file": "a.npy"}, sites=SITES)


def test_a_series_by_column_file_name_key_or_archive(tmp_path):
    series = {"2024-01-01": SHARES, "2024-02-01": SHARES / 2}
    pd.concat(edges(shares, "ABC").assign(date=date) for date, shares in series.items())[::-1].to_csv(
        tmp_path / "all.csv", index=False
    )
    for (date, shares), letter in zip(series.items(), "xy", strict=True):
        np.save(tmp_path / f"flow_{date[:7]}.npy", shares)
        np.savetxt(tmp_path / f"{letter}.txt", shares)
    np.savez(
        tmp_path / "stack.npz", flow=list(series.values()), dates=np.array(list(series), "datetime64[ns]")
    )
    np.savez(tmp_path / "named.npz", **series)
    sections = [{"file": name} for name in ("all.csv", "flow_*.npy", "stack.npz", "named.npz")]
    for section in [*sections, {"file": ["y.txt", "x.txt"], "dates": list(series)[::-1]}]:
        study = load(tmp_path, {"transport": section}, sites=SITES)
        assert list(study.transport.dates.astype(str)) == list(series)
        assert np.array_equal([dense(study, 0), dense(study, 1)], list(series.values()))
    with pytest.raises(InputError, match=r"x\.txt.*has no date"):
        load(tmp_path, {"transport.file": "*.txt"}, sites=SITES)


@pytest.mark.parametrize(
    ("given", "cause", "key", "value", "expected"),
    [
        (SHARES.T, "transposed", "rows", "destination", SHARES),
        (SHARES * 100, "per cent", "normalise", "percent", SHARES),
        (SHARES * 500, "counts", "normalise", "rows", SHARES / SHARES.sum(axis=1, keepdims=True)),
        (np.diag([1.002, 1, 0.5]), "rounded", "normalise", "excess", np.diag([1, 1, 0.5])),
    ],
)
def test_rows_above_one_are_refused_with_a_remedy_that_works(tmp_path, given, cause, key, value, expected):
    text = forms(given, list("ABC"))["labelled"]
    with pytest.raises(InputError, match=f'{cause}.*transport.{key} = "{value}"'):
        load(tmp_path, sites=SITES, transport=text)
    np.testing.assert_allclose(
        dense(load(tmp_path, {f"transport.{key}": value}, sites=SITES, transport=text)), expected
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,0.5\n0.5,0.5\n", "is 2 by 2, but has to be 3 by 3"),
        ("0.5,0.1,0.1\n0.5,0.1\n0.1,0.1,0.5\n", "row 2 has 2 cells"),
        ("0.5,0,0\n0,-0.1,0\n0,0,0.5\n", "row 2.*negative"),
        ("0.5,0,0\n0,NaN,0\n0,0,0.5\n", "row 2.*not a number"),
        (",A,B,D\nA,1,0,0\nB,0,1,0\nC,0,0,1\n", '"D" is not one of the sites'),
        ("source,destination,share\nA,B,0.1\na,b,0.2\n", "row 3.*twice"),
        ("source,destination,share\n1,1,0.5\n2,2,0.5\n", "numbers its sites from 1 to 2"),
    ],
)
def test_bad_matrices(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, sites=SITES, transport=text)


def test_without_a_sites_file_only_labels_can_say_which_site_is_which(tmp_path):
    texts = forms(SHARES, list("ABC"))
    assert np.array_equal(dense(load(tmp_path, transport=texts["labelled"])), SHARES)
    with pytest.raises(InputError, match=r"sites\.file"):
        load(tmp_path, transport=texts["bare"], samples="site,date,count\nA,2024-01-01,1\n")


def test_totals_and_remarks_beside_a_matrix_are_left_out(tmp_path):
    text = ",A,B,C,Total,Remarks\nA,0.5,0.25,0,0.75,checked\nB,0,0.5,0,0.5,\nC,0,0,1,1,closed bay\n"
    study = load(tmp_path, sites=SITES, transport=text)
    assert dense(study).tolist() == [[0.5, 0.25, 0], [0, 0.5, 0], [0, 0, 1]]
    assert noted(study, 'column "Remarks"') and noted(study, 'column "Total"')


def test_a_sheet_of_notes_is_passed_over_but_not_a_second_matrix(tmp_path):
    def keys(*matrices):
        with pd.ExcelWriter(tmp_path / "flow.xlsx") as book:
            pd.DataFrame({"Notes": ["From the run of", "2024"]}).to_excel(
                book, sheet_name="Read me", index=False
            )
            for name in matrices:
                pd.DataFrame(SHARES, list("ABC"), list("ABC")).to_excel(book, sheet_name=name)
        return {"transport.file": "flow.xlsx"}

    assert np.array_equal(dense(load(tmp_path, keys("Summer"), sites=SITES)), SHARES)
    with pytest.raises(InputError, match=r"Summer.*Winter.*transport\.sheet"):
        load(tmp_path, keys("Summer", "Winter"), sites=SITES)
