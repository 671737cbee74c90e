"""A fit's estimates are used only with a model that still gives what it gave at the fit."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, line_table
from small_models import pool
from support import SLOW

import il7jax
from il7jax import Dose, InputError, Mixture, Model, Output, Parameter
from il7jax._fitted.edits import replay
from il7jax._fitted.parameters import resolve

POOL = pool(Parameter("base", 0.5), outputs=[Output("conc", lambda y, p: p.base + y.x / p.v)])
EDITS = {
    "equations": {"equations": lambda t, y, p: {"x": -1.02 * p.k * y.x}},
    "dose": {"doses": [Dose("x", lag=0.2)]},
    "initial": {"initial": lambda p: {"x": 5.0}},
    "error": {"outputs": [replace(POOL.outputs[0], error="lognormal")]},
    "scale": {"parameters": [POOL.parameters[0], Parameter("v", 1.0, scale="plain"), POOL.parameters[2]]},
    "random": {"random": ["k"]},
    "covariates": {"covariates": ["v~wt"]},
}
REWRITTEN = replace(
    POOL,
    states=["area", "amount"],
    parameters=POOL.parameters[::-1],
    equations=lambda t, y, p: {"amount": -(y.amount * p.k), "area": y.amount},
    doses=[Dose("amount", fraction=0.001)],
    outputs=[Output("conc", lambda y, p: 1000 * y.amount / p.v + p.base)],
)


def pool_table():
    rng, rows = np.random.default_rng(0), []
    for patient in range(12):
        own, v = {"id": patient, "wt": 60 + patient}, 10 * np.exp(0.3 * rng.normal())
        rows.append(own | {"time": 0, "dose": 100})
        rows += [own | {"time": t, "conc": 2 + 100 / v * np.exp(-0.2 * t) + 0.2 * rng.normal()} for t in (1, 3, 6, 12)]
    return pd.DataFrame(rows)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A fit of the pool, in a folder with its data and in one without."""
    fit, folder = il7jax.fit(pool_table(), POOL), tmp_path_factory.mktemp("pool")
    fit.save(folder / "with")
    fit.save(folder / "without", data=False)
    return folder / "with", folder / "without"


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_refused(edit, saved):
    for folder in saved:
        with pytest.raises(InputError, match="has changed.*refit"):
            resolve(folder, replace(POOL, **EDITS[edit]))


def test_a_rewrite_that_gives_the_same_values_is_accepted(saved):
    for folder in saved:
        assert resolve(folder, REWRITTEN).known == il7jax.load(folder)._values


def test_an_unchanged_model_is_not_solved(saved, monkeypatch):
    monkeypatch.setattr(replay, "predict", None)
    assert [resolve(folder, POOL).model for folder in saved] == [POOL, POOL]


def test_a_changed_global_stops_every_use_of_the_estimates_but_a_refit(tmp_path):
    factor, table = [1.0], line_table()
    model = replace(
        LINE,
        outputs=[Output("y", lambda y, p: factor[0] * y.x)],
        derived={"rise": lambda p: factor[0] * p.slope},
    )
    fit = il7jax.fit(table, model)
    factor[0] = 2.0
    for use in (
        lambda: il7jax.simulate(params=fit, design=table, seed=0),
        lambda: il7jax.regimen(params=fit, dose=1, until=1),
        lambda: il7jax.design(table, params=fit),
        lambda: il7jax.predict(params=fit, patient="s005"),
        lambda: il7jax.protocols(params=fit),
        lambda: il7jax.loglik(table, params=fit),
        lambda: il7jax.diagnose(fit),
        lambda: il7jax.density(fit),
        lambda: il7jax.recover(fit),
        lambda: il7jax.bootstrap(fit),
        lambda: il7jax.refit_many(fit, [{}]),
        lambda: il7jax.compare([fit, fit], simulate=5),
        lambda: il7jax.report(fit, tmp_path / "report.html"),
        lambda: il7jax.diagnose(pickle.loads(pickle.dumps(fit))),
    ):
        with pytest.raises(InputError, match="has changed"):
            use()
    estimates, again = fit.parameters["estimate"], fit.refit()
    assert fit.derived.loc["rise", "estimate"] == pytest.approx(estimates["slope"])
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-3)
    assert il7jax.loglik(table, model, estimates).loglik < fit.loglik - 10
    assert "has changed" in il7jax.compare({"old": fit, "new": again}).remarks[0]
    # What is saved after the edit still describes the model that was fitted.
    fit.save(tmp_path / "shared", data=False)
    assert resolve(tmp_path / "shared", LINE).known == fit._values
    with pytest.raises(InputError, match="has changed"):
        resolve(tmp_path / "shared", model)


def several_kinds(shift=None, tail=1.0):
    """A model with classes, a category, a regressor, an event and a density of its own."""

    def mean(y, p):
        return p.a + p.b * p.size if shift is None else p.b * p.size + p.a + shift

    outputs = [
        Output("y", mean, error=lambda value, f, p: -tail * (value - f) ** 2 / 2),
        Output("dead", lambda y, p: p.hazard * jnp.exp(0.1 * p.a), error="event"),
    ]
    parameters = [Parameter("a", 1.0, scale="plain"), Parameter("b", 1.0, scale="plain"), Parameter("hazard", 0.1)]
    parts = {
        "random": ["a"],
        "covariates": ["b~site"],
        "regressors": ["size"],
        "mixture": Mixture(["low", "high"], ["a"]),
    }
    return Model("kinds", parameters=parameters, outputs=outputs, **parts)


@SLOW
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_classes_events_covariates_and_an_own_density_are_compared_too(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(np.arange(12), 3), "time": np.tile([1.0, 2.0, 4.0], 12)})
    table = table.assign(site=np.where(table["id"] % 3, "north", "south"), size=1 + table["id"] % 4)
    table = table.assign(y=5.0 * (table["id"] % 2) + table["size"] + rng.normal(size=36))
    table = table.assign(dead=1 * ((table["time"] == 4) & (table["id"] < 5)))
    fit = il7jax.fit(table, several_kinds(), max_iterations=3)
    for data in (True, False):
        fit.save(folder := tmp_path / str(data), data=data)
        assert resolve(folder, several_kinds(shift=0.0)).known == fit._values
        for edited in (several_kinds(shift=0.1), several_kinds(tail=3.0)):
            with pytest.raises(InputError, match="has changed"):
                resolve(folder, edited)


def test_a_variant_of_a_built_in_model_does_not_pass_for_it(cycle_fit, tmp_path):
    cycle_fit.save(tmp_path / "run", data=False)
    cycle = il7jax.model("cycle")
    assert resolve(tmp_path / "run", replace(cycle, derived={})).known == cycle_fit._values
    with pytest.raises(InputError, match="has changed"):
        resolve(tmp_path / "run", replace(cycle, doses=[replace(dose, lag=1.5) for dose in cycle.doses]))
