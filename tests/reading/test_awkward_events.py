"""Event tables that are easy to misread, and the cures that the reader offers for them."""

import re

import numpy as np
import pandas as pd
import pytest

from il7jax._data.schema import Schema
from il7jax._data.store import load_cohort, save_cohort

CONC = Schema(outputs=("conc",))


def seen(cohort, *columns):
    return cohort.observations[list(columns or ("time", "value"))].to_numpy().tolist()


@pytest.mark.parametrize(
    ("text", "cure", "expected"),
    [
        ("ID,TIME,DV / 1,1,5 / 1,2,-99 / 1,3,-99.0", "--missing=-99", [[1, 5]]),
        ("ID,TIME,DV / 1,1,5 / 1,2,-999", "--missing=none", [[1, 5], [2, -999]]),
        ("ID,TIME,AMT,DV / 1,0,5,. / 1,1,-99,7", "--missing=-99", [[1, 7]]),
        ("ID,TIME,DV,CMT / 1,1,5,2 / 1,2,250,7", "--code conc=CODE", [[1, 5]]),
        ("ID,TIME,AMT,CONC,CMT / 1,0,5,.,1 / 1,1,.,5,2 / 1,2,.,250,7", "--code conc=CODE", [[1, 5]]),
        ("ID,TIME,CONC,DVID / 1,1,5,2 / 1,2,250,7", "--code conc=CODE", [[1, 5]]),
        ("ID,TIME,DV,DVID,CMT / 1,1,5,1,2 / 1,2,250,1,7", '--column dvid="CMT" --code conc=CODE', [[1, 5]]),
        ("ID,TIME,DV,BLQ / 1,1,5,N / 1,2,0.1,Y", '--column cens="BLQ"', [[1, 5], [2, 0.1]]),
        ("ID,TIME,DV,BLQ,LOW / 1,1,5,0,0.1 / 1,2,0,1,0.1", '--column lloq="HEADER"', [[1, 5], [2, 0.1]]),
        ("ID,TIME,DV,BLQ / 1,1,5,0 / 1,2,4,7", '--as-covariate "BLQ"', [[1, 5], [2, 4]]),
        ("ID,TIME,DV / 1,1,5 / C1,2,99 / 2,3,4", """--drop-rows "`ID` in ['C1']\"""", [[1, 5], [3, 4]]),
        ("ID,TIME,DV / 1,1,5 / C1,2,99", '--column id="ID"', [[1, 5], [2, 99]]),
        (
            "ID,TIME,AMT,DV,SS,II / 1,0,5,.,99,0 / 1,1,.,9,99,0 / 1,9,5,.,1,4 / 1,10,.,3,0,0",
            '--missing="SS=99"',
            [[1, 9], [10, 3]],
        ),
        ("ID,DATE,TIME,DV / 1,2020-03-01,0,5 / 1,2020-03-02,26,4", '--column time="TIME"', [[0, 5], [26, 4]]),
        (
            "ID,DATE,TIME,DV / 1,2020-03-01,8,5 / 1,2020-03-02,26,4",
            '--column time="TIME" --column date="DATE"',
            [[0, 5], [42, 4]],
        ),
        ("id,day,hour,conc / 1,1,8,5 / 1,2,9.5,4", '--column date="day" --column time="hour"', [[0, 5], [25.5, 4]]),
        (
            "id,date,time,conc / 1,2020-03-01,8,5 / 1,2020-03-02,9,4",
            '--column date="date" --column time="time"',
            [[0, 5], [25, 4]],
        ),
        ("ID,NDAY,TIME,DV / 1,1,22:00,5 / 1,2,1:30,4", '--column date="HEADER"', [[0, 5], [3.5, 4]]),
    ],
)
def test_a_cure_that_is_offered_gives_the_right_reading(text, cure, expected, read, refusal, options_in):
    assert cure in refusal(text, CONC)
    filled_in = cure.replace("CODE", "2").replace("HEADER", "LOW" if "LOW" in text else "NDAY")
    assert seen(read(text, CONC, **options_in(filled_in))) == expected


def test_a_code_among_values_as_low_is_a_number(read):
    assert seen(read("ID,TIME,DV / 1,1,-80 / 1,2,-99", CONC)) == [[1, -80], [2, -99]]


def test_several_codes_may_be_one_output(read):
    assert len(seen(read("ID,TIME,DV,CMT / 1,1,5,2 / 1,2,4,0 / 1,3,250,7", CONC, codes={"conc": "0,2"}))) == 2


def test_a_code_in_a_covariate_is_refused_only_if_the_model_reads_it(tmp_path, cli):
    (path := tmp_path / "study.csv").write_text("ID,TIME,AMT,DV,WT\n1,0,5,.,70\n1,1,.,3,-99\n1,2,.,2,60\n")
    (model := tmp_path / "mine.py").write_text(
        "import dataclasses, il7jax\n"
        "mine = dataclasses.replace(il7jax.model('bolus-1'), covariates=['cl~wt=70'], carry='backward')"
    )
    assert "carried forward" in cli("check", path, "--model", "bolus-1").out
    assert "--missing=-99" in cli("check", path, "--model", model).err
    assert "carried backward" in cli("check", path, "--model", model, "--missing=-99", "--drop-rows", "DV > 9").out


def test_an_adppk_table_needs_no_options(read):
    text = (
        "STUDYID,USUBJID,SUBJID,ADT,ADY,NFRLT,AFRLT,APRLT,EVID,MDV,PARAMCD,CMT,DOSEA,AMT,DV,AVAL,ALLOQ,BLQFL,BLQFN,SS,II,EXCLF"
        " / S,S-01,01,2020-03-01,1,0,0,0,1,1,DOSE,1,50,50,,50,,N,0,0,0,0"
        " / S,S-01,01,2020-03-01,1,2,2.1,2.1,0,0,XAN,2,50,,1.8,1.8,0.05,N,0,0,0,0"
        " / S,S-01,01,2020-03-01,1,4,4,4,0,0,XAN,2,50,,99,99,0.05,N,0,0,0,1"
        " / S,S-01,01,2020-03-03,3,48,47.5,47.5,0,0,XAN,2,50,,,,0.05,Y,1,0,0,0"
    )
    cohort = read(text, CONC)
    assert seen(cohort, "id", "time", "value", "censor") == [["S-01", 2.1, 1.8, 0], ["S-01", 47.5, 0.05, 1]]
    assert cohort.doses["amount"].tolist() == [50]


def test_values_under_the_limit_that_mdv_excludes_are_reported(read):
    cohort = read("ID,TIME,DV,MDV,BQL,LLOQ / 1,1,5,0,0,1 / 1,2,BQL,1,1,1 / 1,3,<LLOQ,0,1,2", CONC)
    assert seen(cohort, "value", "censor") == [[5, 0], [2, 1]]
    assert "line 3" in cohort.warnings[0]


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("ID,TIME,AMT,DV / 1,8:00,20,. / 1,14:45,.,3 / 2,9:00,20,. / 2,9:30,.,3", [6.75, 0.5]),
        ("ID,DATE,TIME,AMT,DV / 1,2020-03-01,8,20,. / 1,2020-03-01,9.5,.,5 / 1,2020-03-02,8,.,3", [1.5, 24]),
        ("ID,DATE,TIME,AMT,DV / 1,1,8,20,. / 1,3,7.5,.,3", [47.5]),
        ("ID,DAY,TIME,AMT,DV / 1,1,8:00,20,. / 1,2,9:00,.,5 / 1,3,10:00,.,3", [25, 50]),
        ("ID,DAY,TIME,AMT,DV / 1,1,8,20,. / 1,1,20,.,5 / 1,2,7.5,.,3", [12, 23.5]),
        ("ID,DAY,TIME,AMT,DV / 1,1,0,20,. / 1,2,24,.,5 / 1,3,50,.,3", [24, 50]),
        ("ID,DAY,TIME,AMT,DV / 1,1,0,20,. / 1,8,7,.,5 / 1,15,14.2,.,3", [7, 14.2]),
        ("id,day,time,dose,conc / 1,1,8:00,20, / 1,2,9:00,,5", [25]),
    ],
)
def test_times_of_day_count_from_the_first_row_and_elapsed_times_stay(text, hours, read):
    assert read(text, CONC).observations["time"].tolist() == pytest.approx(hours)


def test_comments_are_skipped_and_counted(read):
    cohort = read("C,ID,TIME,AMT,DV / ,1,0,20,. / c,1,2,.,99 / X,1,2.5,.,98 / #,1,2.7,.,97 / .,1,3,.,15", CONC)
    assert seen(cohort) == [[3, 15]]
    assert re.findall(r"skipped (\d)", " ".join(cohort.reading["notes"])) == ["1", "2"]


def test_a_later_column_called_c_marks_comments_only_with_c(read):
    assert seen(read("ID,TIME,DV,C / 1,1,5,. / 1,2,99,C", CONC)) == [[1, 5]]
    assert len(seen(read("ID,TIME,DV,C / 1,1,5,B / 1,2,4,C", CONC))) == 2


def test_ids_that_are_one_number_are_warned_of(read):
    assert "'1', '1.0'" in read("ID,TIME,DV / 1,1,5 / 1.0,2,4", CONC).warnings[0]


@pytest.mark.parametrize("conditions", ["FLAG.EQ.1", "flag = 1", "FLAG > 0 or DV == 'x'", ["TIME == 2", "DV == 'bad'"]])
def test_rows_are_dropped_before_their_cells_are_judged(conditions, read):
    cohort = read("ID,TIME,DV,FLAG / 1,1,5,0 / 1,2,4,1 / 1,3,bad,1.0 / 1,4,3,.", CONC, drop_rows=conditions)
    assert seen(cohort) == [[1, 5], [4, 3]]
    assert cohort.reading["unused_rows"] == 2


def test_an_empty_cell_meets_no_condition(read):
    cohort = read("ID,TIME,AMT,DV / 1,0,5,. / 1,1,.,0.01 / 1,2,.,3", CONC, drop_rows="DV < 0.1")
    assert (len(cohort.doses), seen(cohort)) == (1, [[2, 3]])
    assert "NONMEM reads an empty cell as 0" in cohort.warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ID,TIME,AMT,DV / 1,0,5,. / 1,4,.,3 / 1,0,9,. / 1,4,.,6", "EVID 4"),
        ("ID,TIME,AMT,DV,EVID / 1,0,5,.,1 / 1,4,.,3,0 / 1,0,.,1,0 / 1,0,5,.,4", "move the row"),
        ("ID,TIME,AMT,DV,SS / 1,0,5,.,1 / 1,4,.,3,0", "positive II"),
        ("ID,TIME,AMT,DV,SS,RATE / 1,0,0,.,1,-2 / 1,4,.,3,0,0", "constant infusion"),
    ],
)
def test_dosing_that_could_mean_two_things_is_refused(text, words, refusal):
    assert words in refusal(text, CONC)


def test_an_occasion_is_a_covariate(read):
    assert read("ID,TIME,DV,OCC / 1,1,5,1 / 1,30,4,2", CONC).covariates["OCC"].tolist() == [1, 2]


def test_an_occasion_whose_time_starts_again_is_a_reset(read):
    first = "ID,TIME,EVID,AMT,DV,OCC / 1,0,1,5,.,1 / 1,4,0,.,3,1 / "
    implied = read(first + "1,0,0,.,1,2 / 1,0,1,5,.,2 / 1,4,0,.,6,2", CONC)
    explicit = read(first + "1,0,3,.,.,2 / 1,0,0,.,1,2 / 1,0,1,5,.,2 / 1,4,0,.,6,2", CONC)
    assert implied.digest == explicit.digest
    assert "read as a reset" in implied.warnings[0] and not explicit.warnings


EVERYTHING = (
    "ID,TIME,EVID,AMT,RATE,TINF,SS,II,ADDL,CMT,DV,WT"
    " / 1,0,1,100,-2,.,1,12,3,gut,.,70 / 1,0,1,50,0,2,0,0,0,blood,.,71 / 1,5,0,.,.,.,.,.,.,2,3,75"
    " / 1,30,0,.,.,.,.,.,.,2,2,76 / 1,0,3,.,.,.,.,.,.,.,.,80 / 1,0,0,.,.,.,.,.,.,2,1,80"
    " / 1,0,1,0,5,.,1,0,0,blood,.,80 / 1,0.1,0,.,.,.,.,.,.,2,4,80"
)


def test_a_reset_moves_later_times_on_and_cancels_further_doses(read):
    cohort = read(EVERYTHING, CONC)
    assert cohort.doses["time"].tolist() == [0, 0, 12, 24, 35, 35]
    assert seen(cohort, "time", "turn") == [[5, 0], [30, 0], [35, 1], [35.1, 0]]
    assert cohort.counts["injections"] == 5


def test_all_of_it_survives_saving_and_writing_as_a_table(read, tmp_path):
    cohort = read(EVERYTHING, CONC)
    save_cohort(cohort, tmp_path / "saved")
    assert load_cohort(tmp_path / "saved").digest == cohort.digest
    again = read(cohort.to_frame(), CONC)
    pd.testing.assert_frame_equal(again.doses, cohort.doses)
    pd.testing.assert_frame_equal(again.observations, cohort.observations)
    assert again.covariate_digests == cohort.covariate_digests
    assert read(EVERYTHING.replace("1,12,3", "2,12,3"), CONC).observations_digest != cohort.observations_digest


@pytest.mark.parametrize("name", ["study.dta", "study.xlsx", "study.sas7bdat"])
def test_text_is_text_whatever_its_suffix(name, read, tmp_path):
    (tmp_path / name).write_text("ID TIME AMT DV\n1 0. 20.0 0\n1 3.0 0 15.1\n")
    assert seen(read(tmp_path / name, CONC)) == [[3, 15.1]]


@pytest.mark.parametrize("version", [114, 118])
def test_a_stata_file_is_one_whatever_its_suffix(version, read, tmp_path):
    pd.DataFrame({"ID": [1], "TIME": [3.0], "DV": [15.1]}).to_stata(tmp_path / "study.txt", version=version)
    assert seen(read(tmp_path / "study.txt", CONC)) == [[3, 15.1]]


def test_a_sas_file_may_be_in_windows_1252(read, tmp_path):
    frame = pd.DataFrame({"ID": ["1"], "TIME": [3.0], "DV": [15.1], "UNIT": ["@g/L"]})
    pytest.importorskip("pyreadstat").write_xport(frame, str(path := tmp_path / "study.xpt"))
    path.write_bytes(path.read_bytes().replace(b"@g/L", "µg/L".encode("windows-1252")))
    np.testing.assert_array_equal(read(path, CONC).covariates["UNIT"], ["µg/L"])
