"""Qualifiers in columns of their own."""

import pytest

from habsmc.runtime.errors import InputError
from tests.io.input_files import load, noted, results


def read(folder, heading, rows, **keys):
    lines = [f"A,2024-01-{day + 1:02},{row}" for day, row in enumerate(rows.split(" | "))]
    keys = {f"samples.{key}": value for key, value in keys.items()}
    return load(folder, keys, samples="\n".join([f"site,date,{heading}", *lines]))


def cells(study):
    return " ".join(f"{['', '>', '<'][row[2]]}{row[3] or 0:g}" for row in results(study))


@pytest.mark.slow
@pytest.mark.parametrize("heading", ["Mod", "", "RESULT_OPERATOR", "Vorzeichen", "Lab note"])
@pytest.mark.parametrize(
    "marks", [("<", "", ">"), ("≤", "=", "≥"), ("Less than", "-", "Greater than"), ("LT", "EQ", "GT")]
)
def test_a_qualifier_is_found_under_any_heading(tmp_path, heading, marks):
    rows = "{0},9,20 | {1},8,70 | {0},7,20 | {2},9,900".format(*marks)
    assert cells(read(tmp_path, f"{heading},temp,result", rows)) == "<20 70 <20 >900"


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("result,Outcome", "20,Not detected | 70,Detected | 20,Not detected"),
        ("result,Comments", "20,below detection limit | 70,calm and clear | 20,ND"),
        ("result,Lab qualifier", "20,U | 70,J | 20,U;H"),
        ("result,censored", "20,TRUE | 70,FALSE | 20,TRUE"),
        ("result,Detect flag", "20,N | 70,Y | 20,N"),
        ("As reported,result", "<20,10 | 70,70 | <20,"),
        ("qualifier,result", "<20, | ,70 | <20,-99"),
    ],
)
def test_other_ways_to_mark_a_non_detect(tmp_path, heading, rows):
    assert cells(read(tmp_path, heading, rows)) == "<20 70 <20"


def test_limits_can_differ_from_row_to_row(tmp_path):
    rows = "100,Not detected | 60, | 50,Not detected | 600,"
    assert cells(read(tmp_path, "result,Befund", rows)) == "<100 60 <50 600"


PSP, DSP = ("<,5", ",60", "<,5", ",9"), (",300", "<,20", ",70", "<,20")


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [False, True])
@pytest.mark.parametrize("before", [False, True])
@pytest.mark.parametrize("names", [("Mod", "Mod"), ("", ""), ("Q1", "Q2"), ("PSP flag", "dspqual")])
def test_each_analyte_has_its_own(tmp_path, names, before, temperature):
    def line(psp, dsp, other):
        pairs = [",".join(pair.split(",")[:: 1 if before else -1]) for pair in (psp, dsp)]
        return ",".join([other] * temperature + pairs + [other] * temperature)

    heading = line(f"{names[0]},PSP", f"{names[1]},DSP", "Temp")
    rows = " | ".join(map(line, PSP, DSP, ("15", "11", "12", "14")))
    assert cells(read(tmp_path, heading, rows, value="PSP")) == "<5 60 <5 9"
    assert cells(read(tmp_path, heading, rows, value="DSP")) == "300 <20 70 <20"


def test_a_pattern_takes_the_analytes_and_not_their_qualifiers(tmp_path):
    heading, rows = "K a,K b,K b flag,K a flag", "5,20,<, | 5,20,<,< | 5,20,,<"
    assert cells(read(tmp_path, heading, rows, value="K *", combine="sum")) == "5 <20 20"


def test_a_qualifier_between_two_analytes_is_settled_by_values_or_by_the_key(tmp_path):
    clear, doubtful = "80,<,5 | 3,,60 | 41,<,5", "2,<,5 | 30,,60 | 2,<,5"
    assert cells(read(tmp_path, "PSP,Mod,DSP", clear, value="PSP")) == "80 3 41"
    assert cells(study := read(tmp_path, "PSP,Mod,DSP", clear, value="DSP")) == "<5 60 <5"
    assert noted(study, 'taken for "DSP"')
    with pytest.raises(InputError, match=r'"Mod" could qualify any of "PSP", "DSP".*samples\.qualifier'):
        read(tmp_path, "PSP,Mod,DSP", doubtful, value="DSP")
    assert cells(read(tmp_path, "PSP,Mod,DSP", doubtful, value="DSP", qualifier="mod")) == "<5 60 <5"
    assert cells(read(tmp_path, "PSP,Mod,DSP", doubtful, value="DSP", qualifier=False)) == "5 60 5"
    with pytest.raises(InputError, match=r'no column "Mud".*samples\.qualifier'):
        read(tmp_path, "PSP,Mod,DSP", doubtful, value="DSP", qualifier="Mud")


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("Karenia,Dinophysis", "900,ND | 20,ND | 70,ND"),
        ("Karenia,Dinophysis", "900,<20 | 20,40 | 70,<20"),
        ("Karenia,Noctiluca", "900,absent | 20,present | 70,absent"),
        ("Karenia,Noctiluca detected", "900,N | 20,Y | 70,N"),
        ("Karenia,Operator", "900,LT | 20,JB | 70,LT"),
        ("Karenia,Q", "900,<5 | 20,12 | 70,31"),
        ("Karenia,Dinophysis", "900,< | 20,40 | 70,80"),
        ("Karenia,flag", "900,U | 20, | 70,U"),
        ("Karenia,Secchi,Secchi sign", "900,2,> | 20,1, | 70,2,>"),
    ],
)
def test_another_column_s_non_detects_do_not_spread(tmp_path, heading, rows):
    assert cells(read(tmp_path, heading, rows, value="Karenia")) == "900 20 70"


def test_what_is_not_understood_is_pointed_out(tmp_path):
    assert noted(read(tmp_path, "result,remark", "20,K | 70,"), 'codes "K", which were ignored')
    assert noted(read(tmp_path, "result,Note", "900,ND | 70, | 5,"), "was not taken to describe")
    assert noted(read(tmp_path, "result,sign,LOD", "900,<,5 | 70,<,5"), "was taken to describe")


def test_a_result_that_was_present_or_failed_is_never_a_non_detect(tmp_path):
    rows = ",present | 0,not sampled | 20,#REF! | 7,rejected | , | 70,"
    assert cells(read(tmp_path, "result,qualifier", rows, blank="not_detected")) == "<0 70"
    with pytest.raises(InputError, match="row 2.*gives no bound"):
        read(tmp_path, "result,qualifier", ",> | 70,", blank="not_detected")
