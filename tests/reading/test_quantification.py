"""Limits of quantification, from a column or as a number."""

import json

import pytest

from il7jax._data.schema import Schema

CONC = Schema(outputs=("conc",))


def seen(cohort):
    return cohort.observations[["value", "censor"]].to_numpy().tolist()


@pytest.mark.parametrize("options", [{"lloq": 0.5}, {"lloq": {"conc": 0.5}}, {"columns": {"lloq": 0.5}}])
@pytest.mark.parametrize(
    "text",
    [
        "ID,TIME,DV,BLQ / 1,1,5,0 / 1,2,.,1",
        "ID,TIME,DV,CENS / 1,1,5,0 / 1,2,.,1",
        "ID,TIME,DV,BLQ,LLOQ / 1,1,5,0,2 / 1,2,0,1,2",
        "ID,TIME,AMT,DV / 1,0,9,0 / 1,1,0,5 / 1,2,0,0",
        "id,day,conc / 1,1,5 / 1,2,BLQ",
        "id,day,conc / 1,1,5 / 1,2,< LOD",
        "id,day,conc / 1,1,5 / 1,2,0.5",
    ],
)
def test_a_limit_may_be_a_number(text, options, read):
    assert seen(read(text, CONC, **options)) == [[5, 0], [0.5, 1]]


def test_flags_and_signs_outrank_the_number(read):
    assert seen(read("ID,TIME,DV,BLQ / 1,1,0.2,0 / 1,2,.,1", CONC, lloq=0.5)) == [[0.2, 0], [0.5, 1]]
    assert seen(read("id,day,conc / 1,1,<0.1 / 1,2,<2", CONC, lloq=0.5)) == [[0.1, 1], [2, 1]]


def test_a_word_in_place_of_a_value_needs_a_limit(read, refusal):
    assert "--lloq NUMBER" in refusal("id,day,conc / 1,1,5 / 1,2,BQL", CONC)
    assert seen(read("id,day,conc,lloq / 1,1,5,1 / 1,2,BQL,1", CONC)) == [[5, 0], [1, 1]]


def test_values_above_the_upper_limit(read, refusal):
    assert seen(read("ID,TIME,DV,ALQFL,AULOQ / 1,1,.,Y,90 / 1,2,5,N,90", CONC)) == [[90, -1], [5, 0]]
    assert "--uloq NUMBER" in refusal("ID,TIME,DV,ALQFL / 1,1,120,Y / 1,2,5,N", CONC)
    assert seen(read("id,day,conc / 1,1,120 / 1,2,5 / 1,3,0", CONC, lloq=1, uloq=90)) == [[90, -1], [5, 0], [1, 1]]


def test_each_output_has_its_own_limit(read, refusal):
    text = "id,day,cd4 (10^9/L),ki67 / 1,0,0.01,1"
    assert "--lloq cd4=2" in refusal(text, lloq=2)
    assert "Unknown output for --lloq 'cd8'" in refusal(text, lloq={"cd8": 2})
    assert "takes a number" in refusal(text, lloq="LOW")
    assert seen(read(text, lloq={"cd4": 0.02})) == [[20, 1], [1, 0]]


@pytest.mark.parametrize("limit", ["20", "cd4=20"])
def test_a_limit_on_the_command_line(limit, cli, tmp_path):
    (path := tmp_path / "study.csv").write_text("id,day 0,day 7\nA,200,BLQ\n")
    assert cli("check", path, "--wide", "cd4").status == 2
    assert json.loads(cli("check", path, "--wide", "cd4", "--lloq", limit, "--json").out)["observations"]["cd4"] == 2
