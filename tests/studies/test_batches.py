"""Refits that advance together, against separate fits and closed forms."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from closed_form_fits import ClosedForm
from linear_gaussian import LINE, TRUTH, line_table
from support import ROOT, SLOW

import il7jax
from il7jax import InputError
from il7jax._fit.batch import packing
from il7jax._fit.batch.bending import Bend
from il7jax._runtime import kernels
from il7jax._runtime.devices import Devices
from il7jax._studies import refit_many as module
from il7jax._studies import refits
from il7jax._studies.bootstrap import resample

FAILS, ON_A_BOUND = 1, 2


def changes():
    return [
        {"fix": {"slope": 0.4}},
        {"fix": {"sigma_y": 1e-300}},
        {"data": line_table(20, 3, sigma_slope=0.0)},
        {},
        {"priors": {"level": (1.0, 0.1)}},
        {"priors": {"level": ("uniform", 0.0, 1.5)}, "fix": {"sigma_slope": 0.2}},
        {"start": {"level": 5.0}},
        {"data": line_table(25, 4), "fix": {"level": 2.0}},
    ]


@pytest.fixture(scope="module")
def separate(line_fit):
    return {number: line_fit.refit(**change) for number, change in enumerate(changes()) if number != FAILS}


@pytest.fixture
def alone(monkeypatch):
    """Grows by one with each refit that leaves its batch."""
    calls, original = [], module._alone
    monkeypatch.setattr(module, "_alone", lambda *arguments: calls.append(1) or original(*arguments))
    return calls


def assert_as_separate(table, separate):
    assert table["converged"].tolist() == [number != FAILS for number in range(len(table))]
    assert table.loc[FAILS, list(TRUTH)].isna().all() and table.loc[ON_A_BOUND, "sigma_slope"] == 0
    for number, fit in separate.items():
        differences = (table.loc[number, list(TRUTH)] - fit.parameters["estimate"]).abs()
        assert (differences <= 0.02 * fit.parameters["sd"].fillna(0)).all(), number
        heights = table.loc[number, ["loglik", "penalized_loglik"]].tolist()
        assert heights == pytest.approx([fit.loglik, fit.penalized_loglik], abs=0.01)


def test_a_batch_gives_the_estimates_of_separate_fits_whatever_its_size(line_fit, separate, alone):
    table = il7jax.refit_many(line_fit, changes()).table
    assert_as_separate(table, separate)
    assert len(alone) == 1
    singly = pd.concat([il7jax.refit_many(line_fit, [change]).table for change in changes()], ignore_index=True)
    many = il7jax.refit_many(line_fit, changes() * 12).table[-len(table) :].reset_index(drop=True)
    for other in (singly, many):
        pd.testing.assert_frame_equal(other, table, check_exact=True, check_names=False)


@SLOW
def test_four_devices_give_the_estimates_of_separate_fits(separate):
    script = """
import sys; sys.path[:0] = ["tests", "tests/studies"]
import il7jax, test_batches as tests
fit = il7jax.fit(tests.line_table(), tests.LINE, device="cpu")
assert fit.numerics["device"] == "4 x cpu"
print(il7jax.refit_many(fit, tests.changes()).table.to_json(double_precision=15))
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=ROOT, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    )
    assert_as_separate(pd.DataFrame(json.loads(printed)).reset_index(drop=True), separate)


class Card(Devices):
    """The CPU, given the programs that a GPU would get."""

    on_cpu = False


@SLOW
def test_the_programs_for_a_gpu_give_the_estimates_of_separate_fits(table, separate, alone, monkeypatch):
    monkeypatch.setattr(
        "il7jax._fit.problem.find_devices", lambda _: Card(tuple(jax.local_devices(backend="cpu")), 2**32)
    )
    monkeypatch.setattr(kernels, "LOOPS_IN_GRAPHS", kernels.LOOPS_IN_GRAPHS | kernels._cpu_options(False))
    monkeypatch.setattr(packing, "_GPU_REFITS", 8)
    monkeypatch.setattr(packing, "_GPU_WIDTH", 3)
    batch = il7jax.refit_many(il7jax.fit(table, LINE), changes())
    assert_as_separate(batch.table, separate)
    assert len(alone) == 1


def test_a_driver_that_refuses_graphs_costs_only_speed(monkeypatch):
    monkeypatch.setattr(kernels, "LOOPS_IN_GRAPHS", {"xla_gpu_an_option_that_is_refused": True})
    monkeypatch.setattr(kernels, "_graphs_refused", type(kernels._graphs_refused)())
    card = Card(tuple(jax.local_devices(backend="cpu")), 2**32)
    with pytest.warns(UserWarning, match="refused loops in CUDA graphs") as caught:
        found = [kernels.plain_kernel(scaled, factor, card)(np.ones(1)) for factor in (2, 3)]
    assert np.concatenate(found).tolist() == [2, 3] and len(caught) == 1


def test_a_graph_that_fails_only_when_it_is_updated_costs_only_speed(monkeypatch):
    runs = []

    def compiled(self, arguments, options):
        def run(values):
            runs.append(bool(options))
            if runs == [True, True]:
                raise jax.errors.JaxRuntimeError("INTERNAL: failed to update a graph's node")
            return 5 * values

        return run

    monkeypatch.setattr(kernels.Kernel, "_load_or_compile", compiled)
    monkeypatch.setattr(kernels, "_graphs_refused", type(kernels._graphs_refused)())
    with pytest.warns(UserWarning, match="refused loops in CUDA graphs"):
        found = kernels.plain_kernel(scaled, 5, Card(tuple(jax.local_devices(backend="cpu"))))(np.ones(1))
    assert found == 5 and runs == [True, True, False]


def scaled(factor, values):
    return factor * values


def test_weights_count_patients_and_may_be_given_by_id(table, line_fit):
    weights, ids = resample(np.zeros(30, int), 0, 0), line_fit.cohort.patients
    by_id = {patient: weight for patient, weight in zip(ids, weights, strict=True) if weight != 1}
    given = [weights, by_id, pd.Series(by_id), pd.Series(weights)]
    found = il7jax.refit_many(line_fit, [{"weights": own} for own in given]).table
    values, height = ClosedForm(table).fit(weights)
    assert len(found.drop_duplicates()) == 1 and found.loc[0, "loglik"] == pytest.approx(height, abs=1e-3)
    assert found.loc[0, list(TRUTH)].tolist() == pytest.approx([values[name] for name in TRUTH], abs=1e-3)


def test_a_patient_of_weight_zero_is_not_solved(line_fit, monkeypatch):
    chunks, original = [], packing.Seated.refit
    monkeypatch.setattr(packing.Seated, "refit", lambda *given: chunks.append(original(*given)) or chunks[-1])
    il7jax.refit_many(line_fit, [{"weights": np.arange(30) % 3 == 0}])
    assert chunks and all(own.chunks == 1 and (own.patients % 3 == 0).all() for own in chunks)


@SLOW
def test_a_rule_that_is_too_rough_for_a_refit_is_refined(cycle_fit, cohort, alone):
    """A short fade among the visits is crossed in one or two of the base fit's steps.

    That puts L out by 0.01 at the fitted effect, which the batch corrects, and by 1.6 at a strong one.
    """
    fade = {"mu_q_plateau_end": 30.0, "mu_q_fall": 40.0}
    changes = [{}, {"fix": fade}, {"fix": fade | {"beta_mu_q": -0.5}}]
    found, separate = il7jax.refit_many(cycle_fit, changes).table, [cycle_fit.refit(**change) for change in changes]
    assert found["loglik"].tolist() == pytest.approx([fit.loglik for fit in separate], abs=0.02) and len(alone) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fixed": {}}, r"changes\[1\].*Did you mean 'fix'"),
        ({"fix": {"slop": 1}}, "Did you mean 'slope'"),
        ({"fix": {"sigma_y": -1}}, "sigma_y"),
        ({"fix": 3}, "must be a dict"),
        ({"priors": {"level": (0, -1)}}, "level"),
        ({"weights": [1, 2]}, "each of the 30 patients"),
        ({"weights": np.zeros(30)}, "at least one above zero"),
        ({"weights": {"nobody": 1}}, "not in the data: 'nobody'"),
        ({"data": "absent.csv"}, "absent.csv"),
        ("slope", "must be a dict"),
    ],
)
def test_a_bad_change_is_named_before_any_refit(line_fit, change, message, monkeypatch):
    monkeypatch.delattr(module, "fit_baseline")
    with pytest.raises(InputError, match=message):
        il7jax.refit_many(line_fit, [{}, change])


def test_refits_are_shown_and_saved(line_fit, tmp_path):
    found = il7jax.refit_many(line_fit, changes()[:2])
    found.save(tmp_path / "refits")
    assert "1 failed" in repr(found) and not found.converged and found.to_dict()["refits"][FAILS]["loglik"] is None
    assert pd.read_csv(tmp_path / "refits/table.csv")["converged"].tolist() == [True, False]
    assert il7jax.refit_many(line_fit, []).table.empty


@SLOW
def test_the_self_test_passes_and_times_the_device(cli, tmp_path):
    ran = cli("selftest", "--device", "cpu", "--json", "--out", tmp_path / "selftest")
    assert ran.status == 0 and len(ran.json["checks"]) == 3 and min(ran.json["speed"]["cpu"].values()) > 0


def test_the_self_test_fails_on_a_wrong_number(cli, cycle_fit, monkeypatch):
    monkeypatch.setattr("il7jax._selftest.checks.against_a_closed_form", lambda *_: 0.0)
    monkeypatch.setattr("il7jax._selftest.checks.between_a_batch_and_fits", lambda _: np.nan)
    monkeypatch.setattr("il7jax._selftest.selftest._speed", lambda *_: {})
    ran = cli("selftest", "--device", "cpu")
    assert ran.status == 1 and "1 CHECK(S) FAILED" in ran.out and "Failed: A batch" in ran.err


def test_a_refit_whose_bent_coordinates_fold_goes_straight_on_in_a_batch(line_fit, monkeypatch):
    expected = il7jax.bootstrap(line_fit, replicates=6).replicates[list(TRUTH)]
    # At a loose tolerance the bent steps stop short of the maximum, as they do at a fold.
    climb = refits._climb
    monkeypatch.setattr(refits, "_climb", lambda *given: climb(*given)._replace(tolerance=0.05))
    straight_on = refits._straight_on
    monkeypatch.setattr(refits, "_straight_on", lambda *given: straight_on(*given)._replace(tolerance=1e-5))
    monkeypatch.setattr(Bend, "folds_near", lambda bend, v: True)
    monkeypatch.setattr(refits, "maximize", lambda *given, **options: pytest.fail("a refit left its batch"))
    found = il7jax.bootstrap(line_fit, replicates=6).replicates[list(TRUTH)]
    assert ((found - expected).abs() <= 0.02 * line_fit.parameters["sd"]).all(axis=None)
