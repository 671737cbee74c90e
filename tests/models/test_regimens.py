"""The ready-made models, and regimens simulated with them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from support import SLOW

import il7jax
from il7jax._model.compartments import STRUCTURES
from il7jax._model.system import System

VALUES = {"cl": 2.0, "v": 10.0, "sigma_cl": 0.3, "sigma_v": 0.2}
RATES = {"ka": 1.3, "cl": 2.0, "v": 10.0, "q": 3.0, "vp": 20.0, "q2": 0.5, "vp2": 40.0, "vmax": 6.0, "km": 2.0}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_has_the_textbook_equations(name):
    system = System(il7jax.model(name))
    amounts = {"depot": 7.0, "central": 10.0, "peripheral": 4.0, "peripheral2": 80.0}
    y, p = tuple(amounts[state] for state in system.states), tuple(RATES.get(n, 1.0) for n in system.names)
    flows = {"depot": 1.3 * 7, "peripheral": 3 * (4 / 20 - 1), "peripheral2": 0.5 * (80 / 40 - 1)}
    flows = {state: flow for state, flow in flows.items() if state in system.states}
    expected = {state: -flow for state, flow in flows.items()} | {"central": sum(flows.values()) - 2.0}
    assert len(system.states) == int(name.split("-")[1]) + name.startswith("oral")
    assert dict(zip(system.states, system.rhs(0.0, y, p, (), ()), strict=True)) == pytest.approx(expected)


def test_starts_come_from_the_data_in_their_own_units():
    times = np.array([0, 10, 60, 240, 600.0])
    table = pd.DataFrame(
        {"ID": 1, "TIME": times, "AMT": (times == 0) * 5e4, "DV": (times > 0) * 1e3 * np.exp(-times / 500)}
    )
    model = il7jax.model("bolus-1")
    starts = model.starts(il7jax.read(table, model), {"cl": 1.0, "v": 1.0})
    assert starts == pytest.approx({"cl": 0.1, "v": 50}, rel=0.03)


def test_saturable_elimination_starts_fast_enough_for_a_steady_state():
    table = pd.DataFrame({"ID": 1, "TIME": [0, 1, 11], "AMT": [120, 0, 0], "SS": 1, "II": 12, "DV": [0, 50, 49]})
    model = il7jax.model("bolus-1-saturable")
    assert model.starts(il7jax.read(table, model), {"vmax": 1.0})["vmax"] > 2 * 120 / 12


@SLOW
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_saved_fit_finds_its_structure_but_not_in_place_of_a_variant(tmp_path):
    table = pd.DataFrame({"ID": 1, "TIME": [0, 1, 4, 11], "AMT": [100, 0, 0, 0], "DV": [0, 8, 6, 2]})

    def found_for(model):
        il7jax.fit(table, model, random=[], max_iterations=0).save(tmp_path / "run", overwrite=True)
        return il7jax.load(tmp_path / "run")._origin.model

    plain = il7jax.model("oral-1")
    assert found_for(plain) is plain
    assert found_for(replace(plain, carry="backward")) is None
    assert found_for(replace(plain, doses=[il7jax.Dose("depot", lag=0.5)])) is None


def test_exposure_at_a_steady_state_has_its_closed_forms():
    found = il7jax.regimen("bolus-1", VALUES, dose=100, every=12, steady=True, above=3, patients=2000)
    peak = 10 / (1 - np.exp(-2.4))
    expected = {"auc": 50, "peak": peak, "peak_time": 0, "trough": peak - 10, "time_above": 5 * np.log(peak / 3)}
    assert found.summary.loc["conc", "typical"].to_dict() == pytest.approx(expected, rel=1e-4)
    # The AUC is dose / cl, and so log-normal.
    band = found.summary.loc[("conc", "auc"), ["lower", "median", "upper"]]
    np.testing.assert_allclose(band, 50 * np.exp(0.3 * np.array([-1.645, 0, 1.645])), rtol=0.04)
    assert len(found.table) == 2001 and (found.curves["lower"] < found.curves["upper"]).all()


def test_a_loading_dose_and_infusions_with_a_covariate():
    model = replace(il7jax.model("infusion-2"), covariates=["cl~log(wt)=70"])
    values = {name: RATES[name] for name in ("cl", "v", "q", "vp")} | {"beta_cl_wt": 1.0}
    found = il7jax.regimen(
        model, values, dose=[200, 100], every=8, count=3, duration=2, since=0, covariates={"WT": 140}
    )
    # The central and peripheral amounts, the AUC, and the rate of infusion.
    matrix = np.array([[-0.7, 0.15, 0, 1], [0.3, -0.15, 0, 0], [0.1, 0, 0, 0], [0, 0, 0, 0]])
    y, peaks = np.zeros(4), []
    for rate in (100, 50, 50):
        y = linalg.expm(2 * matrix) @ [*y[:3], rate]
        peaks.append(y[0] / 10)
        y = linalg.expm(6 * matrix) @ [*y[:3], 0]
    assert found.table.loc[0, ["auc", "peak", "peak_time"]].tolist() == pytest.approx([y[2], max(peaks), 2], rel=1e-6)
    assert found.curves["typical"].iloc[-1] == pytest.approx(y[0] / 10, rel=1e-6)


def test_the_command_prints_and_saves(cli, tmp_path):
    pd.Series(VALUES).to_json(tmp_path / "values.json")
    given = ("regimen", "--model", "bolus-1", "--params", tmp_path / "values.json", "--dose", 100, "--every", 12)
    ran = cli(*given, "--steady", "--above", "conc=3", "--patients", 20, "--json", "--out", tmp_path / "out")
    assert ran.json["exposure"][0]["auc"] == pytest.approx(50)
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "result.json",
        "table.csv",
        "curves.csv",
        "figure.svg",
    }
    assert "Exposure from time 0 to 12" in cli(*given, "--steady").out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dose": 100}, "`until`"),
        ({"dose": -1, "every": 12}, "`dose` must be above 0"),
        ({"dose": 100, "count": 3}, "`every`"),
        ({"dose": 100, "times": [4, 0]}, "in order"),
        ({"dose": 100, "every": 12, "since": 12}, "`since`"),
        ({"dose": 100, "every": 12, "above": {"cp": 1}}, "Unknown output"),
        ({"dose": 100, "every": 12, "covariates": {"wt": 70}}, "Unknown column"),
    ],
)
def test_a_regimen_that_makes_no_sense_is_refused(options, words):
    with pytest.raises(il7jax.InputError, match=words):
        il7jax.regimen("bolus-1", VALUES, **options)
