"""Dates, times of day, durations and their units."""

import datetime

import openpyxl
import pandas as pd
import pytest
from pytest import approx

from il7jax._data.schema import Schema

CONC = Schema(outputs=("conc",))
HOURS = [0, 1, 2, 28, 54]


def times(cohort):
    return cohort.observations["time"].tolist()


def events(time):
    return pd.DataFrame({"ID": 1.0, "TIME": time, "AMT": [100.0, 0, 0, 0, 0], "DV": [0.0, 9, 5, 2, 1]})


@pytest.mark.parametrize(
    "written", [("08:00", "10:20", "07:00"), ("8", "10.33", "7"), ("0", "2.333333", "23"), ("0:00", "2:20", "23:00")]
)
def test_an_hour_that_stands_in_two_columns_counts_once(written, read):
    text = "ID,DATETIME,TIME,AMT,DV / 1,2020-01-01 08:00,{},100, / 1,2020-01-01 10:20,{},,4 / 1,2020-01-02 07:00,{},,2"
    assert times(read(text.format(*written), CONC)) == approx([7 / 3, 23], abs=0.01)


def test_an_hour_that_every_date_has_is_passed_over(read):
    text = "ID,DATE,TIME,AMT,DV / 1,2020-01-01 12:00,8:00,100, / 1,2020-01-02 12:00,7:00,,2"
    assert times(read(text, CONC)) == [23]


@pytest.mark.parametrize(
    ("text", "cure", "expected"),
    [
        ("ID,DATE,TIME,DV / 1,2020-01-01 08:00,9:00,5 / 1,2020-01-01 10:00,15:00,4", '--ignore "DATE"', [0, 6]),
        ("ID,DATE,TIME,DV / 1,2020-01-01,0,5 / 1,2020-01-08,7,4", '--as-covariate "DATE"', [0, 7]),
        ("ID,DATE,TIME,DV / 1,2020-01-01,0,5 / 1,2020-01-02,12,4", '--as-covariate "DATE"', [0, 12]),
        ("ID,DATE,TIME,DV / 1,2020-01-01,1:00,5 / 1,2020-01-02,29:00,4", '--as-covariate "DATE"', [0, 28]),
        (
            "ID,DATE,TIME,DV / 1,2020-01-01,0,5 / 1,2020-01-02,12,4",
            '--column time="TIME" --column date="DATE"',
            [0, 36],
        ),
        (
            "ID,DATE,TIME,DV / 1,2020-01-01,0.25,5 / 1,2020-01-01,0.75,4",
            '--column time="TIME" --column date="DATE"',
            [0, 0.5],
        ),
        ("ID,DAY,TIME,DV / 1,1,8,5 / 1,2,9,4", '--column date="DAY" --column time="TIME"', [0, 25]),
        ("ID,DAY,TIME,DV / 1,1,8,5 / 1,2,9,4", '--column time="TIME"', [8, 9]),
        ("id,date,conc / 1,21-Jan-05,9 / 1,21-Jan-12,4", "--date-order ymd", [0, 7]),
        ("id,date,conc / 1,21-Jan-05,9 / 1,21-Jan-06,4", "--date-order dmy", [0, 365]),
        ("id,date,conc / 1,21/01/05,9 / 1,21/01/12,4", "--date-order ymd", [0, 7]),
        ("id,time (mm:ss),conc / 1,1:30,9", '--time-unit "hour"', [1.5]),
        ("id,time,unit,conc / 1,12,h,9 / 1,2,days,4", '--time-unit "day"', [0.5, 2]),
        ("id,day,time unit,conc / 1,12,h,9", '--as-covariate "time unit"', [12]),
        (
            "id,Day Post-Infection,Date,conc / 1,-14,2021-03-01, / 1,0,2021-03-15,1 / 1,3,2021-03-18,4",
            '--column time="Day Post-Infection" --as-covariate "Date"',
            [0, 3],
        ),
        (
            "id,dpi,date,conc / 1,3,2021-03-01,1 / 1,7,2021-03-06,4",
            '--column time="dpi" --as-covariate "date"',
            [3, 7],
        ),
        ("id,x9,date,conc / 1,3,2021-03-01,1 / 1,8,2021-03-06,4", '--as-covariate "x9"', [0, 5]),
    ],
)
def test_a_time_that_could_mean_two_things_is_refused_with_a_cure(text, cure, expected, read, refusal, options_in):
    assert cure in refusal(text, CONC)
    assert times(read(text, CONC, **options_in(cure))) == approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "id,date,conc / 1,05-Jan-21,9 / 1,12-Jan-21,4",
        "id,date,visit,age,year of birth,conc / 1,2021-01-05,1,40.00,1981,9 / 1,2021-01-12,2,40.02,1981,4",
        "id,date,days in trial,conc / 1,2021-01-05,0,9 / 1,2021-01-12,7,4",
        "id,day,age,unit,conc / 1,0,40,years,9 / 1,7,40,years,4",
        "id,day,race,AGEU,conc / 1,0,W,YEARS,9 / 1,7,W,YEARS,4",
    ],
)
def test_ordinary_columns_leave_the_time_alone(text, read):
    assert times(read(text, CONC)) == [0, 7]


@pytest.mark.parametrize("header", ["TIMEU", "Time unit", "Unit of time", "RRLTU", "Units", "scale"])
def test_a_column_may_hold_the_unit_of_time(header, read):
    assert times(read(f"id,time,{header},cd4 / 1,48,hours,200 / 1,1,week,300")) == [2, 7]
    assert times(read(f"id,time,{header},cd4 / 1,1,weeks,200 / 1,2,,300")) == [7, 14]


def test_an_unknown_unit_of_time_is_refused(refusal):
    assert "'sec' is not a unit of time" in refusal("id,time,timeu,cd4 / 1,48,h,200 / 1,1,sec,300")
    assert "'sec' is not a unit of time" in refusal("id,time,timeu,cd4 / 1,1,sec,300")


@pytest.mark.parametrize(
    ("headers", "cells"),
    [
        ("DOSEDUR", "2"),
        ("DOSEDUR,RATE", "2,50"),
        ("DOSEDUR,DOSEDURU", "120,min"),
        ("TINF (min)", "120"),
        ("RATE (mg/day)", "1200"),
    ],
)
def test_an_infusion_is_read_in_the_unit_of_the_times(headers, cells, read):
    cohort = read(f"ID,TIME (h),AMT,DV,{headers} / 1,0,100,.,{cells} / 1,1,.,5", CONC)
    assert cohort.doses["rate"].tolist() == approx([50])


def test_an_interval_on_the_clock_is_in_hours(read):
    assert read("ID,DAY,AMT,DV,ADDL,II / 1,0,5,.,2,12:00 / 1,3,.,5,.,.", CONC).doses["time"].tolist() == [0, 0.5, 1]


def test_minutes_of_infusion_need_the_unit_of_the_times(refusal):
    assert "--time-unit" in refusal("ID,TIME,AMT,DV,TINF (min) / 1,0,100,.,30 / 1,1,.,5,.", CONC)


@pytest.mark.parametrize("style", ["TIME8.", "HHMM5.", "TIME12.3", "HOUR5.2", "E8601TM."])
def test_a_sas_time_may_pass_24_hours(style, read, tmp_path):
    frame = events([3600.0 * hour for hour in HOURS])
    pytest.importorskip("pyreadstat").write_xport(frame, tmp_path / "pk.xpt", variable_format={"TIME": style})
    assert times(read(tmp_path / "pk.xpt", CONC)) == approx(HOURS[1:])


def test_sas_dates_and_times_of_day(read, tmp_path):
    frame = events([3600.0 * (8 + hour % 24) for hour in HOURS]).assign(DATE=[22000.0 + h // 24 for h in HOURS])
    frame["STAMP"] = 86400 * frame["DATE"] + frame["TIME"]
    styles = {"TIME": "TIME5.", "DATE": "DATE9.", "STAMP": "DATETIME20."}
    pytest.importorskip("pyreadstat").write_xport(frame, tmp_path / "pk.xpt", variable_format=styles)
    cohort = read(tmp_path / "pk.xpt", CONC)
    assert times(cohort) == approx(HOURS[1:])
    assert cohort.covariates["STAMP"][0] == "2020-03-26 08:00:00"


@pytest.mark.parametrize("style", ["h:mm", "[h]:mm:ss"])
def test_an_excel_time_may_pass_24_hours(style, read, tmp_path):
    book = openpyxl.Workbook()
    frame = events([hour / 24 for hour in HOURS])
    for row in (list(frame), *frame.to_numpy().tolist()):
        book.active.append(row)
    for cell in book.active["B"][1:]:
        cell.number_format = style
    book.save(tmp_path / "pk.xlsx")
    assert times(read(tmp_path / "pk.xlsx", CONC)) == approx(HOURS[1:])


def test_a_stata_time_is_in_hours(read, tmp_path):
    stamps = [datetime.datetime(1960, 1, 1) + datetime.timedelta(hours=hour) for hour in HOURS]
    events(stamps).to_stata(tmp_path / "pk.dta", convert_dates={"TIME": "tc"}, write_index=False)
    assert times(read(tmp_path / "pk.dta", CONC)) == approx(HOURS[1:])


def test_a_parquet_duration_may_pass_24_hours(read, tmp_path):
    pytest.importorskip("pyarrow")
    events(pd.to_timedelta(HOURS, unit="h")).to_parquet(tmp_path / "pk.parquet")
    assert times(read(tmp_path / "pk.parquet", CONC)) == approx(HOURS[1:])


def test_a_time_of_day_may_carry_the_first_day_of_a_calendar(read):
    text = "ID,DATE,TIME,DV / 1,2020-01-01,1899-12-31 08:00:00,5 / 1,2020-01-02,1899-12-31 07:30:00,4"
    assert times(read(text, CONC)) == [0, 23.5]
