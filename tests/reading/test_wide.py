"""Tables with a column for each animal or for each visit."""

import pandas as pd
import pytest

from il7jax._data.schema import Schema

VL = Schema(outputs=("vl",))


def seen(cohort):
    return cohort.observations[["id", "time", "value"]].to_numpy().tolist()


@pytest.mark.parametrize("time", ["weeks", "Weeks post infection", "wpi"])
def test_a_column_for_each_animal(time, read):
    cohort = read(f"{time},R101,R102 / 0,<30,30 / 1,52000, / 2,910,640", VL)
    assert seen(cohort) == [["R101", 0, 30], ["R101", 1, 52000], ["R101", 2, 910], ["R102", 0, 30], ["R102", 2, 640]]
    assert cohort.observations["censor"].tolist() == [1, 0, 0, 0, 0]
    assert cohort.reading["units"]["time"] == "week"


def test_animals_share_the_doses_and_the_named_covariates(read):
    cohort = read("day,dose,temp,Ann,Bob / 0,20,21,200,300 / 7,,22,250,350", wide="cd4", as_covariate=["temp"])
    assert cohort.doses[["id", "amount"]].to_numpy().tolist() == [["Ann", 20], ["Bob", 20]]
    assert cohort.covariates["temp"].tolist() == [21, 22, 21, 22]


@pytest.mark.parametrize(
    ("headers", "times"),
    [
        ("Day 0,Day 7", [0, 7]),
        ("D-7,D0", [-7, 0]),
        ("Day-0,Day-7", [0, 7]),
        ("0,7", [0, 7]),
        ("-1,0.5", [-1, 0.5]),
        ("X0,X7", [0, 7]),
        ("t0.5,t2", [0.5, 2]),
        ("0.5 h,T24h", [0.5, 24]),
        ("3 dpi,7 dpi", [3, 7]),
        ("vl_0,vl_7", [0, 7]),
        ("vl_d0,vl_d7", [0, 7]),
        ("vlWeek1,vlWeek2", [1, 2]),
        ("Day 0 VL,Day 7 VL", [0, 7]),
        ("VL (day 0),VL (day 7)", [0, 7]),
        ("2021-03-01,2021-03-08", [0, 7]),
    ],
)
def test_a_column_for_each_visit(headers, times, read):
    cohort = read(f"id,sex,CD8,{headers} / A,f,1,9,4 / B,m,2,8,", VL)
    assert seen(cohort) == [["A", times[0], 9], ["A", times[1], 4], ["B", times[0], 8]]
    assert cohort.reading["covariates"] == ["sex", "CD8"]


@pytest.mark.parametrize(
    "wide",
    [
        "id,cd4_d0,ki67_d0,dose_d0,wt_d0,cd4_w1,wt_w1 / A,200,5,20,70,300,71",
        "id,day1,cd4_1,ki67_1,dose1,wt1,day2,cd4_2,wt2 / A,0,200,5,20,70,7,300,71",
    ],
)
def test_several_things_at_each_visit(wide, read):
    cohort, long = read(wide), read("id,day,cd4,ki67,dose,wt / A,0,200,5,20,70 / A,7,300,,,71")
    assert cohort.digest == long.digest
    assert cohort.covariates["wt"].tolist() == [70, 71]


@pytest.mark.parametrize("separator", ["\t", ";", "|"])
def test_the_spaces_in_a_visits_header_are_no_separator(separator, read):
    assert seen(read("id,day 0,day 7 / A,9,4".replace(",", separator), VL)) == [["A", 0, 9], ["A", 7, 4]]


def test_a_frame_may_have_numbers_for_headers(read):
    frame = pd.DataFrame({0: [9.0], 7: [4.0]}, index=pd.Index(["A"], name="id"))
    assert seen(read(frame, VL)) == [["A", 0, 9], ["A", 7, 4]]


@pytest.mark.parametrize(
    ("text", "cure", "count"),
    [
        ("day,Ann,Bob / 0,9,8", '--wide "vl"', 2),
        ("day,diet,m1,m2 / 0,chow,9,8", '--as-covariate "diet"', 2),
        ("id,Day 3,Day 7*,Day 9 again / A,9,8,7", '--as-covariate "Day 9 again"', 2),
        ("id,vl_d3,vl_d7,vl_last / A,9,8,7", '--as-covariate "vl_last"', 2),
        ("day,CD4,CD8 / 0,9,8", '--wide "vl"', 2),
        ("day,m1,m2,Mean / 0,9,7,8", '--ignore "Mean"', 2),
        ("id,Baseline,Day 3,Day 7 / A,9,8,7", '--as-covariate "Baseline"', 2),
    ],
)
def test_a_wide_table_that_may_be_something_else_is_refused(text, cure, count, read, refusal, options_in):
    assert cure in refusal(text, VL)
    assert len(seen(read(text, VL, **options_in(cure)))) == count


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,vl1,vl2,vl3 / A,9,8,7", "may only number the visits"),
        ("id,Visit 1,Visit 3 / A,9,8", "give no times"),
        ("id,6 h,day 1 / A,9,8", "in several units"),
        ("id,day 1,D1,day 2 / A,9,8,7", "the same visit"),
        ("day,m1,m1 / 0,9,8", "the same header"),
        ("day,m1,m2 / 0,9,8 / 7,4,clotted", "line 3, column 'm2': 'clotted' is not a number"),
        ("day,m1,m2 / 0,9,8,5", "4 cells under 3 headers"),
    ],
)
def test_a_wide_table_with_a_fault_is_refused(text, words, refusal):
    assert words in refusal(text, VL)


def test_a_model_with_several_outputs_needs_the_option(read, refusal):
    assert '--wide "cd4"' in refusal("id,day 0,day 7 / A,200,300")
    assert seen(read("id,day 0,day 7 / A,200,300", wide="cd4")) == [["A", 0, 200], ["A", 7, 300]]
    assert "not a wide table" in refusal("id,day,cd4 / A,0,200", wide="cd4")


def test_a_long_table_keeps_covariates_that_name_a_visit(read):
    assert read("id,day,vl,wt_d0,wt_d7 / A,0,9,70,71", VL).reading["covariates"] == ["wt_d0", "wt_d7"]


@pytest.mark.parametrize("text", ["id,vl,IL2,IL6 / A,9,1,2", "id,vl,wt_d0,wt_d7 / A,9,70,71", "id,vl,x3,x5 / A,9,1,2"])
def test_numbered_covariates_are_no_times(text, refusal):
    assert "no column for time" in refusal(text, VL)


def test_the_stacked_column_may_be_given_its_role(read):
    cohort = read("Mouse no,titre d0,titre d7 / A,9,4", VL, columns={"id": "Mouse no", "vl": "titre"})
    assert seen(cohort) == [["A", 0, 9], ["A", 7, 4]]
