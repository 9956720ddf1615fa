"""A reader accounts for every column, whatever its heading, and for the unit of every result."""

import re
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest

import habsmc
from habsmc import HabsmcWarning, InputError
from habsmc.io.tables.units import find_unit

pytestmark = pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")

NAMED = {"site": "Where", "date": "When", "value": "How much"}


def read(table, kind="samples", **keys):
    settings = {kind: NAMED | ({"threshold": 20} if kind == "toxin" else {}) | keys.pop("own", {})} | keys
    return habsmc.make_study(**{kind: table.astype(str)}, settings=settings)


def results_of(study):
    table = study.toxin.results if study.toxin else study.samples
    stocks = table.groupby(["site", *["species"] * bool(study.toxin)]).ngroups
    return stocks, table[["date", "censor", "value"]].sort_values(
        ["date", "censor", "value"]
    ).to_numpy().tolist()


def laboratory_table(rng, kind, splitter):
    """Return 30 weeks at 3 sites.

    A `splitter` column sorts each site's rows into series with their own blooms.
    """
    parts = []
    for site in ("Alder", "Birch", "Cedar"):
        for group, usual in list({"Tellina": 0.0, "Mya": 2.5, "Ensis": -1.0}.items())[: 3 if splitter else 1]:
            level = (
                usual
                + 2 * np.sin(np.arange(30) / rng.uniform(2, 5) + rng.uniform(0, 6))
                + 0.3 * rng.standard_normal(30)
            )
            days = pd.date_range("2023-01-02", periods=30, freq="7D") + pd.Timedelta(
                days=int(rng.integers(3)) * (kind == "toxin")
            )
            own = pd.DataFrame(
                {
                    "Where": site,
                    "When": days.strftime("%Y-%m-%d"),
                    "How much": (5 * np.exp(level)).round(1) + 1,
                }
            )
            parts.append(own.assign(**{splitter: group} if splitter else {})[rng.random(30) < 0.8])
    table = pd.concat(parts, ignore_index=True)
    if not splitter and kind == "samples":  # a second bottle
        table = pd.concat(
            [
                table,
                table.assign(
                    **{"How much": (table["How much"] * rng.lognormal(0, 0.3, len(table))).round(1)}
                ),
            ]
        )
    low = table["How much"] < 2
    return table.assign(
        **{"How much": table["How much"].mask(low, 2), "qualifier": np.where(low, "<", "")},
        unit="mg/kg" if kind == "toxin" else "cells/mL",
        analyst=rng.choice(["Kim", "Lee", "Sam"], len(table)),
        weather=rng.choice(["sun", "rain"], len(table)),
        bottle=[f"B{number}" for number in range(len(table))],
        temperature=rng.normal(12, 2, len(table)).round(1),
        status=np.where(table["How much"] >= 20, "closed", "open"),
    )


def outcome(table, kind, **keys):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            study = read(table, kind, **keys)
        except InputError as error:
            return str(error), None
    return " ".join(str(each.message) for each in said), results_of(study)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("kind", "splitter"),
    [("samples", ""), ("samples", "taxon"), ("toxin", ""), ("toxin", "species"), ("toxin", "analyte")],
)
def test_meaningless_headings_give_the_same_result_or_a_question(seed, kind, splitter):
    rng = np.random.default_rng(seed)
    table = laboratory_table(rng, kind, splitter)
    table = table[rng.permutation(table.columns)]
    renamed = table.rename(
        columns={name: f"Spalte {k}" for k, name in enumerate(table) if name not in NAMED.values()}
    )
    keys = {"forecast.unit": "cells/mL"} if kind == "samples" else {}
    (_, plain), (said, found) = outcome(table, kind, **keys), outcome(renamed, kind, **keys)
    if splitter:
        assert found is None and f'"Spalte {list(table).index(splitter)}"' in said
    else:
        # Signs that stand beside another column of numbers may be that column's.
        asked = set(re.findall(r"Spalte (\d)", said))
        assert asked == (set() if found == plain else {str(list(table).index("qualifier"))})


def test_each_answer_to_the_question_settles_it():
    table = laboratory_table(np.random.default_rng(0), "samples", "Art")
    assert len(read(table, own={"site": ["Art", "Where"]}).sites) == 9
    assert len(read(table, own={"where": {"Art": "Mya"}}).samples) == (table["Art"] == "Mya").sum()
    assert len(read(table, own={"combine": "replicates"}).samples) == len(table)
    flesh = laboratory_table(np.random.default_rng(0), "toxin", "Art")
    assert results_of(read(flesh, "toxin", own={"species": "Art"}))[0] == 9
    assert results_of(read(flesh, "toxin", own={"species": False}))[0] == 3


def test_a_file_can_name_its_species_and_twins_are_listed_to_paste(tmp_path):
    for name, result in {"Razor clams": 32, "Clam, razor": 25, "mussel": 1}.items():
        (tmp_path / f"{name}.csv").write_text(f"site,date,toxin\nA,2024-01-01,{result}\n")
    keys = {"file": str(tmp_path / "*.csv"), "species": "{file}", "threshold": 20}
    with pytest.warns(HabsmcWarning, match="look like others") as said:
        assert habsmc.make_study(settings={"toxin": keys}).toxin.results["species"].nunique() == 3
    pasted = tomllib.loads(
        next(str(each.message) for each in said if "look like" in str(each.message)).split("\n", 1)[1]
    )
    assert (
        habsmc.make_study(settings={"toxin": keys | pasted["toxin"]}).toxin.results["species"].nunique() == 2
    )


def small(results, **columns):
    days = pd.date_range("2024-03-04", periods=len(results), freq="7D").strftime("%Y-%m-%d")
    return pd.DataFrame({"Where": "Gull", "When": days, "How much": results} | columns)


def test_unknown_words_are_listed_at_once_and_no_remedy_drops_them():
    with pytest.raises(InputError) as error:
        read(small([31, "NTD", ">LOQ", "NTD"]), "toxin")
    assert re.findall(r'"(\S+)" = ', str(error.value)) == ["NTD", ">LOQ"] and "where" not in str(error.value)
    with pytest.raises(InputError, match=r'(?s)whose meaning is not known.*"u\.G\." = '):
        read(small([1, 5], Zeichen=["u.G.", ""]), "toxin", own={"qualifier": "Zeichen"})
    study = read(small([1, 2, 5, 50], Signe=["< valeur", "Inf. LD", "", "> valeur"]), "toxin")
    assert study.toxin.results["censor"].tolist() == [-1, -1, 0, 1]


def test_a_result_in_a_remark_is_never_a_non_detect():
    table = small(
        [8, "", "", ""], note=["", "41 ppm, MRL=1.0 ppm", "", "after 2 days of rain"], depth=[1, 2, 3, 4]
    )
    with pytest.warns(HabsmcWarning, match='"note" may hold 1 result'):
        toxin = read(table, "toxin", own={"blank": "not_detected"}).toxin
    assert toxin.results["censor"].tolist() == [0, -1, -1]
    assert toxin.rows.loc[toxin.rows["doubt"] != "", "value"].tolist() == [41]


def test_far_places_under_one_name_are_several_sites_but_one_slip_is_not():
    table = small([1, 2, 3, 4, 5], lon=[-80, -82.5, -80, -82.5, -8], lat=3.0)
    with pytest.warns(HabsmcWarning, match="each place was made a site"):
        study = read(table)
    assert study.sites.names == ("Gull", "Gull (3.0000N 82.5000W)") and study.samples["site"].tolist() == [
        0,
        1,
        0,
        1,
        0,
    ]
    assert len(read(table, own={"within_km": 20_000}).sites) == 1
    assert len(read(table.assign(lon=[-80, -80, -800.5, -80, -80])).samples) == 5


def test_a_sum_takes_a_repeated_taxon_for_another_sample_unless_it_is_another_size():
    table = small([300, 500, 100, 200], species="Karenia").assign(
        When=["2024-03-04"] * 2 + ["2024-03-11"] * 2
    )
    assert read(table, own={"combine": "sum"}).samples["value"].tolist() == [300, 500, 100, 200]
    sized = table.assign(Klasse=["small", "large"] * 2)
    assert read(sized, own={"combine": "sum"}).samples["value"].tolist() == [800, 300]


@pytest.mark.parametrize(
    ("text", "size"),
    {
        "cells/L": 1,
        "Karenia (cells L-1)": 1,
        "#/l": 1,
        "Number per litre": 1,
        "cél/L": 1,
        "cellules par litre": 1,
        "density_cells/ml": 1e3,
        "cells·mL⁻¹": 1e3,
        "ind m^-3": 1e-3,
        "cells per cubic metre": 1e-3,
        "cells/100 mL": 10,
        "10^3 cells/L": 1e3,
        "µg OA eq./kg": 1,
        "ppb": 1,
        "µg STX eq/100 g": 10,
        "PSP_ug_100g": 10,
        "(mcg/100g)": 10,
        "ug/100 grams": 10,
        "ug/100gm": 10,
        "mg.kg-1": 1e3,
        "ppm": 1e3,
        "μg/g": 1e3,
        "Micrograms per litre": 1,
        "temperature": None,
        "Alexandrium_spp": None,
        "no flag": None,
        "cell count": None,
        "date/time": None,
    }.items(),
)
def test_units_in_any_usual_spelling(text, size):
    assert getattr(find_unit(text), "size", None) == size


def test_several_units_are_converted_only_to_one_that_the_study_names():
    table = small([2000, "<0.1", 80], Einheit=["cells/L", "cells/mL", "cells/mL"])
    with pytest.raises(InputError, match="several units.*forecast.unit"):
        read(table)
    assert read(table, **{"forecast.unit": "cells per litre"}).samples["value"].tolist() == [
        2000,
        100,
        80_000,
    ]
    with pytest.raises(InputError, match='in "cells/mL", but forecast.unit'):
        read(table[1:], **{"forecast.unit": "cells/L"})


def test_a_toxin_limit_in_another_unit_is_questioned():
    table = small([42, 95, 310], x="µg/100 g")
    with pytest.raises(InputError, match="that is 80"):
        read(table, "toxin", own={"threshold": 800})
    assert not read(table, "toxin", own={"threshold": 80}).toxin.doubts
    assert read(table, "toxin", own={"threshold": 800, "unit": "µg/100 g"}).toxin.doubts
