"""Columns that change the meaning of others, and ordinary covariates that resemble them."""

from dataclasses import replace

import pytest

import il7jax
from il7jax._data.schema import Schema

CONC = Schema(outputs=("conc",))
TWO = Schema(outputs=("drug", "effect"))
FLAGGED = "ID,TIME,DV,{} / 1,1,5.2,{no} / 1,7,2.6,{yes} / 2,1,6.1,{no} / 2,7,2.6,{yes}"
MIXED = "ID,TIME,AMT,DV,EVID,{} / 1,0,80,.,1,1 / 1,1,.,3.1,0,1 / 1,2,.,95,0,2 / 1,4,.,1.9,0,1 / 1,6,.,71,0,2"
INFUSED = "ID,TIME,AMT,DV,{} / 1,0,100,.,2 / 1,1,.,5,."


@pytest.mark.parametrize(
    ("header", "no", "yes"),
    [
        ("Censored", 0, 1),
        ("is_censored", "FALSE", "TRUE"),
        ("Below LOD", "no", "yes"),
        ("<LOQ", "N", "Y"),
        ("BLQ_FLAG", "", 1),
        ("operator", "=", "<"),
        ("comment", "haemolysed", "BLQ"),
    ],
)
def test_a_flag_of_censoring_is_refused_until_it_has_its_role(header, no, yes, read, refusal):
    text = FLAGGED.format(header, no=no, yes=yes)
    assert f'--column blq="{header}" --lloq NUMBER' in refusal(text, CONC)
    seen = read(text, CONC, columns={"blq": header}, lloq=3).observations
    assert seen[["value", "censor"]].to_numpy().tolist() == [[5.2, 0], [3, 1], [6.1, 0], [3, 1]]
    assert not read(text, CONC, as_covariate=[header]).observations["censor"].any()


@pytest.mark.parametrize(
    ("text", "cure", "expected"),
    [
        (FLAGGED.format("Censored", no=0, yes=1), '--column cens="Censored"', [[5.2, 0], [2.6, 1], [6.1, 0], [2.6, 1]]),
        ("ID,TIME,DV,sign / 1,1,5,= / 1,2,2,<", '--column cens="sign"', [[5, 0], [2, 1]]),
        ("ID,TIME,DV,AVALC / 1,1,1,1 / 1,2,.,<0.5", '--column blq="AVALC" --lloq NUMBER', [[1, 0], [0.5, 1]]),
        (
            "ID,TIME,DV,Above ULOQ / 1,1,9,1 / 1,2,0.2,0",
            '--column alq="Above ULOQ" --uloq NUMBER',
            [[0.5, -1], [0.2, 0]],
        ),
        (
            FLAGGED.format("x9", no=1, yes=0).replace("2.6", "0.5"),
            "--lloq NUMBER",
            [[5.2, 0], [0.5, 1], [6.1, 0], [0.5, 1]],
        ),
        ("ID,TIME,DV,Detected / 1,1,5,1 / 1,2,3,1 / 1,3,0,0", "--lloq NUMBER", [[5, 0], [3, 0], [0.5, 1]]),
        ("ID,TIME,DV,CMT / 1,4,12,urine / 1,4,.,-urine", '--as-covariate "CMT"', [[12, 0]]),
        ("ID,TIME,DV,LLOQ / 1,1,5,1 / 1,2,0,1", '--column lloq="LLOQ"', [[5, 0], [1, 1]]),
        ("ID,TIME,DV,LOD (ng/mL) / 1,1,5,1 / 1,2,1,1", '--column lloq="LOD (ng/mL)"', [[5, 0], [1, 1]]),
        (
            "ID,TIME,DV,CENS,LLOQ / 1,1,5,0,1 / 1,2,0,1,1",
            '--column blq="CENS" --column lloq="LLOQ"',
            [[5, 0], [1, 1]],
        ),
        ("ID,TIME,DV,Exclude / 1,1,5,0 / 1,2,9,1", """--drop-rows "`Exclude` in ['1']\"""", [[5, 0]]),
        ("ID,TIME,DV,DVU / 1,1,5,ng/mL / 1,2,4,mg/L", '--as-covariate "DVU"', [[5, 0], [4, 0]]),
        ("ID,TIME,AMT,DV,Unit / 1,0,5,.,mg / 1,1,9,.,ug / 1,2,.,4,mg/L", '--as-covariate "Unit"', [[4, 0]]),
        ("ID,TIME,AMT,DV,TAU / 1,0,5,.,12 / 1,99,.,4,12", '--as-covariate "TAU"', [[4, 0]]),
        ("ID,TIME,AMT,DV,ROUTE / 1,0,5,.,iv / 1,9,5,.,oral / 1,10,.,4,.", '--column adm="ROUTE"', [[4, 0]]),
        ("ID,TIME,DV,CMT / 1,4,12,2 / 1,4,.,-2 / 1,8,7,2", '--as-covariate "CMT"', [[12, 0], [7, 0]]),
        (
            "id,day,conc,organ / 1,0,5,a / 1,0,6,b / 1,7,4,a / 1,7,3,b",
            '--column dvid="organ" --code conc=CODE',
            [[5, 0], [4, 0]],
        ),
        (
            "id,day,conc,cage / 1,0,5,a / 1,7,4,a / 1,0,6,b / 1,7,3,b",
            '--as-covariate "cage"',
            [[5, 0], [6, 0], [3, 0], [4, 0]],
        ),
    ],
)
def test_a_doubtful_column_is_refused_with_a_cure(text, cure, expected, read, refusal, options_in):
    assert cure in refusal(text, CONC)
    cohort = read(text, CONC, **options_in(cure.replace("NUMBER", "0.5").replace("CODE", "a")))
    assert cohort.observations[["value", "censor"]].to_numpy().tolist() == expected


@pytest.mark.parametrize("header", ["TYPE", "Analyte", "FLG"])
def test_a_column_that_parts_two_outputs(header, read, refusal):
    assert f'--column dvid="{header}"' in refusal(MIXED.format(header), TWO)
    seen = read(MIXED.format(header), TWO, columns={"dvid": header}).observations
    assert seen["output"].tolist() == ["drug", "effect", "drug", "effect"]


def test_outputs_are_not_merged_for_a_model_with_one(refusal):
    assert "--code conc=CODE" in refusal(MIXED.format("TYPE"), CONC)


def test_cells_that_name_the_outputs(refusal):
    assert "names another output" in refusal("ID,DAY,DV,what / 1,0,200,CD4 / 1,7,5,Ki67")


@pytest.mark.parametrize("header", ["INFDUR", "Infusion time", "Duration", "length of infusion", "D1", "drip length"])
def test_a_column_of_durations(header, read, refusal):
    assert f'--column tinf="{header}"' in refusal(INFUSED.format(header), CONC)
    assert read(INFUSED.format(header), CONC, columns={"tinf": header}).doses["rate"].tolist() == [50]


def test_a_column_of_rates(read, refusal):
    assert '--column rate="INF_RATE"' in refusal(INFUSED.format("INF_RATE"), CONC)
    assert read(INFUSED.format("INF_RATE"), CONC, columns={"rate": "INF_RATE"}).doses["rate"].tolist() == [2]


def test_a_unit_that_the_model_would_convert(refusal):
    assert "called 'cd4 (10^9/L)'" in refusal("id,day,cd4,unit / 1,0,0.2,10^9/L")


@pytest.mark.parametrize(
    ("headers", "cells"),
    [
        ("Censored", ["1", "1", "1", "1"]),
        ("Censored,BLQ_FLAG,ALQFL,Excluded", ["0,N,N,no"] * 4),
        ("TYPE,ROUTE", ["2,oral"] * 4),
        ("Disease duration,Infection duration", ["12,3"] * 4),
        ("FED,OCC,VISIT", ["0,1,1", "1,1,2", "0,2,3", "1,2,4"]),
        ("RNA,RNA_BLQ", ["900,0", "900,0", "<50,1", "BLQ,1"]),
        ("Age group,Viral load", ["<40,detectable"] * 2 + ["<40,undetectable"] * 2),
        ("LLOQ,DVU,AGEU", ["0.1,.,YEARS"] + ["0.1,ng/mL,YEARS"] * 3),
        ("Unit", ["ICU", "ICU", "ward", "ward"]),
    ],
)
def test_ordinary_covariates_are_read(headers, cells, read):
    text = "ID,TIME,AMT,DV,{} / 1,0,100,.,{} / 1,1,.,9,{} / 1,2,.,5,{} / 1,4,.,2,{}".format(headers, *cells)
    cohort = read(text, CONC)
    assert cohort.reading["covariates"] == headers.split(",")
    assert cohort.observations["value"].tolist() == [9, 5, 2]


def test_replicates_and_a_baseline_are_read(read):
    assert len(read("id,day,conc,rep / 1,0,5,1 / 1,0,6,2 / 1,7,4,1 / 1,7,3,2", CONC).observations) == 4
    assert len(read("id,day,conc,pre / 1,0,0,1 / 1,7,6,0 / 2,0,0,1 / 2,7,3,0", CONC).observations) == 4


def test_a_column_that_the_model_reads_is_not_doubted(tmp_path):
    (path := tmp_path / "study.csv").write_text(MIXED.format("TYPE").replace(" / ", "\n"))
    model = replace(il7jax.model("bolus-1"), covariates=["cl~type"])
    assert il7jax.read(path, model).reading["covariates"] == ["TYPE"]
