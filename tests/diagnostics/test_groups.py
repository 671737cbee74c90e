"""With `by`, each row is in the group of the value that holds at its time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import il7jax
from il7jax import Dose, Model, Output, Parameter, plots
from il7jax._diagnostics.groups import groups_of

LEVEL = Model(
    "level",
    parameters=[Parameter("level", 0.0, scale="plain")],
    outputs=[Output("y", lambda y, p: p.level)],
    random=["level"],
)
TRUTH = {"level": 0.0, "sigma_level": 0.5, "sigma_y": 1.0}


def visits(patients, **columns):
    rows = pd.DataFrame({"id": np.repeat(range(patients), 4), "time": np.tile(np.arange(4.0), patients)})
    return rows.assign(y=np.random.default_rng(0).normal(size=len(rows)), **columns)


def test_a_crossover_is_checked_tested_and_drawn_by_each_rows_own_form():
    table = visits(40, form=["tablet", "tablet", "syrup", "syrup", "syrup", "syrup", "tablet", "tablet"] * 20)
    table["y"] += np.where(table["form"] == "syrup", 1.0, -1.0)
    found = il7jax.diagnose(TRUTH, table, model=LEVEL, by="form", fixed_dosing=True)
    rows = found.table.astype({"id": int}).merge(table[["id", "time", "form"]])
    assert rows["group"].tolist() == ("form = " + rows["form"]).tolist()
    assert found.tests.set_index("test").loc["group", "misfit"]
    for check in (found.check, found.classic):
        medians = check[check["percentile"] == 50]
        assert ((medians["observed"] > 0) == (medians["group"] == "form = syrup")).all()
    titles = [panel.get_title("left") or panel.get_title() for panel in plots.predictive_check(found)]
    assert titles == ["y: form = syrup", "y: form = tablet"]


@pytest.mark.parametrize(
    ("carry", "expected"),
    [
        ("forward", ["= 1", "= 1", "= 2", "= 2", "unknown", "= 1", "= 1", "= 2", *["= 2"] * 4, *["unknown"] * 4]),
        ("backward", ["= 1", "= 2", "= 2", "= 2", "= 1", "= 1", "= 2", "= 2", *["= 2"] * 4, *["unknown"] * 4]),
    ],
)
def test_an_empty_cell_follows_the_models_rule(carry, expected):
    table = visits(4, site=[1, None, 2, None, None, 1, None, 2, None, None, 2, None, *[None] * 4])
    found = il7jax.diagnose(TRUTH, table, model=replace(LEVEL, carry=carry), by="site")
    assert found.table["group"].tolist() == [f"site {label}" for label in expected]


def test_a_range_holds_the_values_of_its_rows():
    cohort = il7jax.read(visits(9, weight=np.arange(50.0, 86.0)), LEVEL)
    ranges = ["weight 50 to 61", "weight 62 to 73", "weight 74 to 85"]
    assert groups_of(cohort, "weight").tolist() == np.repeat(ranges, 12).tolist()


def test_numbers_that_differ_in_a_late_digit_have_groups_of_their_own():
    cohort = il7jax.read(visits(1, batch=[20210301, 20210301, 20210302, 20210302]), LEVEL)
    assert groups_of(cohort, "batch").tolist() == ["batch = 20210301"] * 2 + ["batch = 20210302"] * 2


def test_a_value_on_a_doses_row_holds_after_the_trough_at_the_same_time():
    model = replace(LEVEL, states=["x"], equations=lambda t, y, p: {"x": -y.x}, doses=[Dose("x")])
    rows = [(0, 9, None, 1, "tablet"), (5, None, 1, 0, "tablet"), (5, 9, None, 1, "syrup"), (6, None, 1, 0, None)]
    table = pd.DataFrame(rows, columns=["TIME", "AMT", "DV", "EVID", "form"]).assign(ID=1)
    assert groups_of(il7jax.read(table, model), "form").tolist() == ["form = tablet", "form = syrup"]


def test_two_values_at_one_time_are_refused():
    table = visits(2, assay=["old", "new"] * 4).assign(time=[0, 0, 1, 1] * 2)
    cohort = il7jax.read(table, LEVEL, as_covariate=["assay"])
    with pytest.raises(il7jax.InputError, match="'assay' differs between rows"):
        il7jax.diagnose(TRUTH, cohort, model=LEVEL, by="assay")


def test_surviving_into_a_later_value_is_no_misfit():
    death = Output("death", lambda y, p: p.rate, error="event")
    model = Model("constant", parameters=[Parameter("rate", 1.0)], outputs=[death])
    times = np.random.default_rng(0).exponential(size=200)
    ends = pd.DataFrame({"id": range(200), "time": times, "death": 1, "phase": np.where(times > 1, "late", "early")})
    table = pd.concat([ends.assign(time=0.0, death=np.nan, phase="early"), ends]).sort_values(["id", "time"])
    found = il7jax.diagnose({"rate": 1.0}, table, model=model, by="phase")
    assert set(found.table["group"]) == {"phase = early", "phase = late"}
    assert not found.misfit
