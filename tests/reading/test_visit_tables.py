"""What the columns of a visit table mean."""

import pandas as pd
import pytest

from il7jax._data.schema import Schema

CONC = Schema(outputs=("conc",))


@pytest.mark.parametrize(
    ("header", "options", "days"),
    [
        ("Day", {}, 2),
        ("weeks", {}, 14),
        ("Time (months)", {}, 60.875),
        ("time_years", {}, 730.5),
        ("TimeHours", {}, 1 / 12),
        ("time", {"time_unit": "weeks"}, 14),
        ("Visit wk", {}, 14),
        ("when (wk)", {"columns": {"time": "when (wk)"}}, 14),
    ],
)
def test_times_become_days(header, options, days, read):
    assert read(f"id,{header},cd4 / A,2,200", **options).observations["time"].item() == pytest.approx(days)


def test_a_model_without_a_unit_keeps_times_as_written(read):
    cohort = read("id,week,conc (mg/L) / A,2,5", CONC)
    assert cohort.observations["time"].item() == 2
    assert cohort.reading["units"]["time"] == "week"


@pytest.mark.parametrize(
    ("first", "second", "options", "days"),
    [
        ("2012-02-01", "2012-03-02", {}, 30),
        ("01.02.2012", "13.02.2012", {}, 12),
        ("2/1/12", "2/13/12", {}, 12),
        ("01/02/2012", "01/03/2012", {"date_order": "dmy"}, 29),
        ("01/02/2012", "01/03/2012", {"date_order": "mdy"}, 1),
        ("01FEB2012", "3-Feb-12", {}, 2),
        ('"February 1, 2012"', "Feb 3 2012 6:00 PM", {}, 2.75),
        ("20120229", "20120301", {}, 1),
        ("40940", "40947", {}, 7),
        ("2012-03-24T12:00+01:00", "2012-03-25T13:00+02:00", {}, 1),
        ("2012-03-24T00:00+01:00", "2012-03-26T00:00+02:00", {}, 2),
    ],
)
def test_dates_count_from_the_first_row(first, second, options, days, read):
    assert read(f"id,date,cd4 / A,{second},300 / A,{first},200", **options).observations["time"].tolist() == [0, days]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("id,day,week,cd4 / A,7,1,200", {}, '--column time="day" or --column time="week"'),
        ("id,day,date,cd4 / A,7,2012-01-01,200", {}, '--column time="day" or --column date="date"'),
        ("id,day,cd4,CD4 abs / A,0,20,200", {}, '--column cd4="CD4 abs"'),
        ("id,day,cd4,cd4 / A,0,20,200", {}, "Rename"),
        ("id,day,cd4,ki67,ki67 % / A,0,200,4,2", {}, "--column ki67_percent="),
        ("id,day,CD4 % / A,0,20", {}, "no column for cd4"),
        ("id,day,cd4,Dose (mg) / A,0,200,1.4", {}, "'Dose (mg)' looks like it"),
        ("id,day,cd4,ki67 / A,0,200,2%", {}, "--column ki67_percent="),
        ("id,day,cd4,%Ki67 / A,0,200,120", {}, "over 100"),
        ("id,day,cd4,cens / A,0,200,1", {}, '--as-covariate "cens"'),
        ("id,day,cd4 / A,0,200", {"columns": {"cd4": "abs"}}, "no such column"),
        ("id,day,cd4 / A,0,200", {"columns": {"cd44": "cd4"}}, "Did you mean 'cd4'"),
        ("id,day,cd4 / A,0,200", {"columns": {"cd4": "day", "time": "day"}}, "more than one role"),
        ("id,day,cd4 / A,0,200", {"time_unit": "week"}, "--time-unit says weeks"),
        ("id,day,cd4 / A,0,200", {"time_units": "week"}, "Did you mean 'time_unit'"),
        ("id,day,cd4 / A,0,200", {"sheet": "Visits"}, "not a workbook"),
        ("id,day,cd4 / A,0,200", {"dose_time": "soon"}, "--dose-time takes one number"),
        ("id,day,cd4 / A,0,200 / ,7,300", {}, "line 3, column 'id'"),
        ("id,day,cd4 / A,,200", {}, "line 2, column 'day'"),
        ("id,day,cd4 / A,0,", {}, "no row with a value"),
        ("id,date,cd4 / A,2012-02-30,200", {}, "is not a date"),
        ("id,date,cd4 / A,13/01/2012,200 / A,01/14/2012,300", {}, "mix different orders"),
        ("id,time,cd4 / A,23:00,200 / A,01:00,300", {}, "If a day has passed"),
        ("id,time,cd4 / A,5,200 / A,5,300 / B,6,200 / B,6,300", {}, "never changes"),
        ("id,day,cd4,dose / A,0,200,20 / A,0,,20 / A,9,300,", {}, "lines 2, 3, column 'dose': patient 'A' has two"),
        ("id,day,cd4,dose / A,-7,200, / A,0,200,20 / A,7,300,20", {}, "on every row"),
        ("id,day,cd4,dose / A,0,200,20 / A,7,300,10", {"dose_time": 0}, "line 3"),
        ("id,day,cd4,dose,injection / A,0,200,,yes", {}, "gives no dose"),
        ("id,day,cd4,dose,injection / A,0,200,20,maybe", {}, "neither yes"),
        ("id,day,cd4,dose,cycle / A,0,200,20,2 / A,7,200,20,1 / A,9,200,,", {}, "line 3, column 'cycle'"),
        ("id,day,cd4,dose,cycle / A,0,200,20,1 / A,7,200,20, / A,9,200,,", {}, "gives no cycle"),
        ("id,day,cd4,dose,cycle / A,0,200,20,1.5", {}, "whole number"),
    ],
)
def test_refusals_name_the_place_or_the_option(text, options, words, refusal):
    assert words in refusal(text, **options)


def test_all_problems_are_listed_at_once_and_capped(refusal):
    message = refusal("id,day,cd4,dose / A,x,200, / A,1,200,-5" + " / A,2,bad," * 500)
    assert "502 problems" in message
    assert all(cell in message for cell in ("'x'", "'-5'", "'bad'", "490 more"))


def test_messages_carry_no_terminal_codes(refusal):
    assert "\x1b" not in refusal("id,day,cd4,\x1b[31m / \x1b[2JA,0,200, / B,0,\x1b[2J,")


def test_options_settle_rival_columns(read):
    text = "id,day,week,CD4 abs,cd4,note / A,7,2,200,20,x"
    cohort = read(text, columns={"day": "week", "cd4": "cd4 ABS"}, ignore=["note"])
    assert cohort.observations[["time", "value"]].to_numpy().tolist() == [[14, 200]]
    assert cohort.reading["covariates"] == ["day", "cd4"]


def test_a_count_on_the_day_of_a_dose_comes_before_it(read):
    assert not read("id,day,cd4,dose / A,0,,20 / A,0,200, / A,7,300,").observations["after_dose"].any()


def test_a_dose_on_every_row(read):
    text = "id,day,cd4,dose / A,1,200,20 / A,7,300,20"
    assert read(text, dose_time=0).doses["time"].tolist() == [0]
    assert read(text, columns={"injection": "dose"}).doses["time"].tolist() == [1, 7]
    assert read(text, as_covariate=["dose"]).covariates["dose"].tolist() == [20, 20]


def test_injections_in_a_second_table(inputs, read, refusal, clean):
    frame = pd.read_csv(inputs / "clean.csv")
    doses = frame.dropna(subset="dose").assign(week=frame["day"] / 7)[["id", "week", "dose"]]
    assert read(frame.drop(columns="dose"), injections=doses).digest == clean.digest
    assert "--as-covariate" in refusal(frame, injections=doses)
    assert "no such column" in refusal(frame.drop(columns="dose"), injections=doses, columns={"time": "typo"})


def test_cycles_follow_the_gaps_unless_a_column_names_them(read):
    text = "id,day,cd4,dose,cycle / A,0,200,20,3 / A,28,,20,5 / A,57,,20,5 / A,60,200,,"
    assert read(text).doses["cycle"].tolist() == [1, 2, 2]
    assert read(text, ignore="cycle").doses["cycle"].tolist() == [1, 1, 2]


def test_cells_beyond_a_limit_are_censored(read):
    seen = read("id,day,cd4 / A,0,<20 / A,1,> 500 / A,2,0").observations
    assert seen[["value", "censor"]].to_numpy().tolist() == [[20, 1], [500, -1], [0, 0]]


def test_covariates_keep_their_headers_and_types(read):
    table = read("id;day;cd4;Age (y);Sex / A;7;300;;None / A;0;200;41,5;F / A;0;;;").covariates
    assert list(table) == ["id", "time", "Age (y)", "Sex"]
    assert table["Age (y)"].fillna(-1).tolist() == [41.5, -1]
    assert table["Sex"].tolist() == ["F", "None"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,day,cd4 / A,0,200 / A,0,210 / A,7,300", "lines 2, 3: duplicate"),
        ("id,day,cd4,ki67 / A,0,200,300", "ki67 is above cd4"),
        ("id,day,cd4 / A,0,22 / A,7,31", "percentages"),
        ("id,day,cd4 / A,0,0.22 / A,7,0.31", "10^9/L"),
        ("id,day,cd4,dose / A,0,200,1400", "total"),
        ("id,day,cd4,dose / A,0,200,20 / A,1,200,20 / A,4,200,", "--time-unit"),
        ("id,time,cd4 / A,0,200", "names no unit"),
        ("id,day,cd4 / A,0,200", "no injections"),
        ("id,day,cd4 / a1,0,200 / A1,0,200", "differ only in case"),
        ("id,day,cd4,ki67 % / A,0,200, / A,7,,2", "has no cd4 count"),
        ("id,day,cd4,age / A,0,200,40 / B,0,200,50 / C,0,200,old", "read as text"),
        ("id,day,cd4,dose / A,0,200,20 / B,0,,20", "1 patient with no counts"),
        ("id,day,cd4,ki67,dose / A,0,200", "fewer cells"),
    ],
)
def test_what_looks_like_a_mistake_is_warned_of(text, words, read):
    assert any(words in warning for warning in read(text).warnings)
