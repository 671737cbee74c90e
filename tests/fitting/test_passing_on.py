"""A fit, or its estimates, handed to another function or another process."""

import pickle
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest
from linear_gaussian import LINE, TRUTH, exact_logliks, line_table
from support import REFERENCE

import il7jax
from il7jax._marginal.packed import PackedCohort


def test_every_user_of_a_fit_keeps_its_solver(monkeypatch):
    """The model asks for one solver and the fit for another, so any use of the model's shows."""
    table, used, original = line_table(), set(), PackedCohort.__init__
    fit = il7jax.fit(table, replace(LINE, solver="adaptive"), solver="exponential")

    def record(packed, *arguments, **options):
        original(packed, *arguments, **options)
        used.add(packed.spec.stepper.name)

    monkeypatch.setattr(PackedCohort, "__init__", record)
    for use in (
        lambda: il7jax.loglik(table, params=fit),
        lambda: il7jax.simulate(params=fit, design=table, seed=0),
        lambda: il7jax.recover(fit, replicates=2),
        lambda: il7jax.diagnose(fit),
        lambda: il7jax.predict(params=fit, patient="s005", ahead=1),
    ):
        used.clear()
        use()
        assert used == {"exponential"}


def test_a_pickled_fit_is_the_same_fit(cycle_fit):
    assert cycle_fit._problem  # which holds compiled code
    again = pickle.loads(pickle.dumps(cycle_fit))
    assert again.to_dict() == cycle_fit.to_dict() and again._model is il7jax.model("cycle")
    pd.testing.assert_frame_equal(again.predictions, cycle_fit.predictions, check_exact=True)
    assert again.refit().loglik == pytest.approx(cycle_fit.loglik, abs=1e-3)
    saved = il7jax.load(REFERENCE.parent / "saved/format-1")
    assert pickle.loads(pickle.dumps(saved)).to_dict() == saved.to_dict()


def test_a_model_with_lambdas_goes_to_another_process_inside_its_fit(tmp_path):
    fit = il7jax.fit(line_table(), replace(LINE, equations=lambda t, y, p: {"x": p.slope}))
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).refit().loglik)"
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(fit), cwd=tmp_path)
    assert float(printed) == pytest.approx(exact_logliks(line_table(), fit.parameters["estimate"]).sum(), abs=1e-3)


def test_a_series_serves_as_params():
    table, values = line_table(), pd.Series(TRUTH)
    assert il7jax.loglik(table, LINE, values).loglik == pytest.approx(exact_logliks(table, TRUTH).sum())
    from_series, from_dict = (il7jax.simulate(LINE, given, design=table, seed=0) for given in (values, TRUTH))
    assert from_series.digest == from_dict.digest
    with pytest.raises(il7jax.InputError, match="one column"):
        il7jax.loglik(table, LINE, values.to_frame())


def test_nan_is_refused_only_where_the_result_depends_on_it(cohort):
    first = il7jax.fit(cohort, first_cycle=True)
    estimates = first.parameters["estimate"]
    assert pd.isna(estimates["beta_cycle"])
    assert il7jax.loglik(first.cohort, "cycle", estimates).loglik == pytest.approx(first.loglik, abs=0.01)
    with pytest.raises(il7jax.InputError, match="needs beta_cycle, which is NaN"):
        il7jax.loglik(cohort, "cycle", estimates)


def test_a_check_has_warnings():
    table = pd.read_csv(REFERENCE / "cohort.csv")
    assert il7jax.check(table).warnings == []
    assert "total in µg" in il7jax.check(table.assign(dose=70 * table["dose"])).warnings[0]
