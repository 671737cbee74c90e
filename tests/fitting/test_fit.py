"""What a fit reports, and what it refuses."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, line_table
from support import EXPECTED, REFERENCE, SLOW

import il7jax
from il7jax._fit import climb
from il7jax._il7.paper import paper_values

TABLE = pd.read_csv(REFERENCE / "cohort.csv")


def test_the_command_prints_one_json_object_and_its_progress_apart(cli):
    ran = cli("fit", "--example", "--json")
    assert ran.status == 0 and ran.json["converged"] and ran.json["data"]["synthetic"]
    assert {"model", "stop_reason", "iterations", "rdm", "loglik", "penalized_loglik", "lcva"} < set(ran.json)
    assert ran.json["parameters"]["window"].items() > {"estimate": 7, "sd": None, "fixed": True}.items()
    assert ran.json["numerics"]["device"] == jax.devices()[0].device_kind
    assert ran.err.count("RDM") == ran.json["iterations"]
    assert "128 synthetic patients" in cli("fit", "--example").out


def test_a_fit_leaves_the_users_jax_in_single_precision(cycle_fit):
    assert jax.numpy.ones(1).dtype == np.float32


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("sigma_ki67", TABLE.drop(columns="ki67")),
        ("beta_cycle", TABLE[TABLE["day"] < 80]),
        ("beta_pi_3", TABLE.assign(dose=TABLE["dose"].where(TABLE["day"] < 10))),
    ],
)
def test_a_parameter_without_information_is_left_out_and_later_refused(name, table, cohort):
    fit = il7jax.fit(table)
    assert fit.converged and fit.parameters.loc[name, "status"] == "not estimated"
    assert fit.to_dict()["parameters"][name]["estimate"] is None and name not in fit.covariance
    assert any(f"{name} is not estimated" in warning for warning in fit.warnings)
    assert "nan" not in repr(fit).lower() and "nan" not in fit._repr_html_().lower()
    assert il7jax.loglik(table, params=fit).loglik == pytest.approx(fit.loglik, abs=0.01)
    for later in (
        lambda: il7jax.loglik(cohort, params=fit),
        lambda: il7jax.simulate(params=fit, seed=0),
        lambda: fit.derive(twice=f"2 * {name}"),
    ):
        with pytest.raises(il7jax.InputError, match=f"needs {name}"):
            later()


@SLOW
def test_the_dose_power_can_be_freed_but_not_told_from_the_betas_at_one_dose(cohort, cycle_fit):
    fit = il7jax.fit(cohort, free=["dose_power"])
    assert fit.converged and fit.penalized_loglik > cycle_fit.penalized_loglik
    assert fit.parameters.loc["dose_power", "lower"] < 0.25 < fit.parameters.loc["dose_power", "upper"]
    with pytest.warns(RuntimeWarning, match="cannot tell .*dose_power apart"):
        tangled = il7jax.fit(TABLE[TABLE["id"] > "P021"], free=["dose_power"])
    assert tangled.stop_reason == "not_identifiable"
    # With the power fixed there is no ridge, and the parameters that were never on it have the same sds.
    sds, fixed = tangled.parameters["sd"], il7jax.fit(TABLE[TABLE["id"] > "P021"]).parameters["sd"]
    assert np.isnan(sds["dose_power"])
    assert sds[["lambda", "rho", "mu_q"]].tolist() == pytest.approx(fixed[["lambda", "rho", "mu_q"]].tolist(), rel=0.03)


@SLOW
def test_nu_at_zero_converges_on_its_bound(cycle_fit):
    held = cycle_fit.parameters["estimate"].to_dict() | {"pi": 0.04}
    fit = il7jax.fit(TABLE[TABLE["id"] <= "P016"], "cycle-feedback", fix=held)
    assert fit.converged and fit.parameters.loc["nu", ["estimate", "status"]].tolist() == [0, "on bound"]


def test_derived_quantities_follow_the_delta_method(cycle_fit):
    p, derived, covariance = cycle_fit.parameters, cycle_fit.derived, cycle_fit.covariance
    x, pair = p["estimate"], ["beta_pi_1", "beta_pi_2"]
    assert derived.loc["beta_pi_1_minus_2", "sd"] ** 2 == pytest.approx([1, -1] @ covariance.loc[pair, pair] @ [1, -1])
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(
        derived.loc["exp_beta_cycle", columns], np.exp(p.loc["beta_cycle", columns].astype(float))
    )
    assert derived.loc["pi_treated_1", "estimate"] == pytest.approx(x["pi"] * np.exp(x["beta_pi_1"] * 2**0.25))
    quiescent = x["lambda"] / (x["mu_q"] - x["pi"] * (x["rho"] - x["mu_p"]) / (x["rho"] + x["mu_p"]))
    assert derived.loc["baseline_ki67", "estimate"] == pytest.approx(quiescent * x["pi"] / (x["rho"] + x["mu_p"]))
    own = cycle_fit.derive(life="1 / mu_q", same=lambda p: p["lambda"])
    assert own.loc["life", "lower"] == pytest.approx(1 / p.loc["mu_q", "upper"])
    assert own.loc["same", "sd"] == pytest.approx(p.loc["lambda", "sd"])


def test_individual_rates_belong_to_the_final_estimates(cycle_fit):
    own, typical = cycle_fit.individuals, cycle_fit.parameters["estimate"]
    np.testing.assert_allclose(own["rho"], typical["rho"] * np.exp(own["u_rho"]), rtol=1e-12)


@SLOW
def test_the_self_check_refines_a_rule_that_is_too_coarse(cohort, cycle_fit):
    coarse = replace(il7jax.model("cycle"), nodes=5, step=400.0)
    fit = il7jax.fit(cohort, coarse)
    assert fit.numerics["nodes"] > 5 and fit.numerics["solver_level"] > 0 and fit.numerics["error"] < 0.01
    assert fit.loglik == pytest.approx(cycle_fit.loglik, abs=0.01)


@pytest.mark.parametrize("nodes", [4, 5, 6, 9])
@pytest.mark.parametrize("at", ["the optimum", "the paper's values"])
def test_the_self_check_owns_up_to_a_kept_rules_distance_from_the_reference(nodes, at, cohort):
    """The reference is an independent implementation, good to 0.002. Patients' errors may cancel in L."""
    wanted = {"model": "cycle", "data": "cohort.csv"}.items()
    if at == "the optimum":
        entry = next(entry for entry in EXPECTED["fits"] if entry.items() >= wanted and not entry["fix"])
        kept = il7jax.fit(cohort, nodes=nodes, default_priors="paper")
        true_error = abs(kept.penalized_loglik - entry["penalized_loglik"])
    else:
        entry = next(entry for entry in EXPECTED["loglik"] if entry.items() >= wanted)
        kept = il7jax.fit(cohort, nodes=nodes, fix=paper_values("cycle"))
        true_error = abs(kept.loglik - entry["loglik"])
        each = kept.individuals["loglik"] - pd.Series(entry["patients"])
        assert kept.numerics["error"] < 1.3 * each.abs().sum() + 0.002
    assert kept.numerics["nodes"] == nodes and kept.numerics["error"] > 0.7 * true_error - 0.002
    assert any("numerical error" in warning for warning in kept.warnings) or true_error < 0.012


def test_a_fit_that_runs_out_says_so_and_goes_on_from_its_folder(cli, tmp_path, cycle_fit):
    ran = cli("fit", REFERENCE / "cohort.csv", "--max-iterations", 3, "--out", tmp_path / "a", "--json")
    assert (ran.status, ran.json["stop_reason"], ran.json["lcva"]) == (1, "iteration_limit", None)
    assert "did not converge" in ran.err and all(row["sd"] is None for row in ran.json["parameters"].values())
    again = cli("fit", "--from", tmp_path / "a", "--max-iterations", 100, "--json")
    assert again.status == 0 and again.json["loglik"] == pytest.approx(cycle_fit.loglik, abs=0.01)


def test_ctrl_c_keeps_the_last_iterate(cli, tmp_path, monkeypatch):
    def interrupt(text):
        if text.startswith("iteration   4"):
            raise KeyboardInterrupt

    monkeypatch.setattr("il7jax._cli.output.say", interrupt)
    assert cli("fit", "--example", "--out", tmp_path / "run").status == 130
    kept = il7jax.load(tmp_path / "run")
    assert (kept.stop_reason, kept.iterations) == ("interrupted", 4)
    assert kept.penalized_loglik == pytest.approx(kept.history["penalized_loglik"].iloc[-1])


def test_a_refit_inherits_options_and_starts_from_the_estimates(cohort):
    first = il7jax.fit(cohort, fix={"window": 8, "mu_p": 0.1})
    assert first.refit().iterations <= 1
    freed = first.refit(TABLE[TABLE["id"] < "P100"], free=["mu_p"])
    assert freed.data["patients"] == 99 and freed.parameters["fixed"][["window", "mu_p"]].tolist() == [True, False]
    assert freed.parameters.loc["window", "estimate"] == 8


def test_a_refit_does_not_pass_off_selected_rows_as_all(cohort):
    with pytest.raises(il7jax.InputError, match="Give the data again"):
        il7jax.fit(cohort, first_cycle=True).refit(first_cycle=False)


def test_ids_are_not_markup_in_a_notebook():
    table = line_table().replace({"id": {"s000": "<script>alert(1)</script>"}})
    shown = il7jax.loglik(table, LINE, il7jax.fit(table, LINE))._repr_html_()
    assert "<script>" not in shown and "&lt;script&gt;" in shown


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit"], "--example"),
        (["fit", "nowhere.csv"], "nowhere.csv"),
        (["fit", "--example", "--model", "cylce"], "Did you mean 'cycle'"),
        (["fit", "--example", "--fix", "lamda=3"], "Did you mean 'lambda'"),
        (["fit", "--example", "--fix", "rho"], "NAME=VALUE"),
        (["fit", "--example", "--fix", "rho=fast"], "needs a number"),
        (["fit", "--example", "--fix", "rho=-1"], "above 0"),
        (["fit", "--example", "--fix", "window=nan"], "above 0"),
        (["fit", "--example", "--free", "window"], "profile"),
        (["fit", "--example", "--fix", "rho=1", "--free", "rho"], "both"),
        (["fit", "--example", "--start", "dose_power=1"], "--free dose_power"),
        (
            ["fit", "--example", *(f"--fix={text}" for text in ("pi=5", "rho=2", "mu_q=0.07", "mu_p=0.1"))],
            "no equilibrium",
        ),
        (["fit", "--example", "--prior", "rho=1"], "a mean and a positive sd"),
        (["fit", "--example", "--nodes", "0"], "--nodes"),
        (["fit", "--example", "--nodes", "sample"], "unless it is 'sampling'"),
        (["fit", "--example", "--optimizer", "adam"], "lbfgs"),
        (["fit", "--example", "--derive", "x=__import__('os')"], "Cannot read"),
        (["fit", "--example", "--covariate", "lambda~age"], "age"),
        (["fit", "--example", "--random", "lambda,kappa"], "kappa"),
        (["fit", "--from", "nowhere"], "nowhere"),
        (["loglik", "--example", "--model", "basic-feedback", "--params", "paper"], "no estimates"),
        (["loglik", "--example", "--params", "nowhere.json"], "JSON file"),
        (["simulate", "--seed", "1", "--patients", "0", "--out", "unwritten.csv"], "--patients"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(arguments, words, cli):
    ran = cli(*arguments)
    assert (ran.status, ran.out) == (2, "")
    assert words in ran.err and ran.err.count("Error") == 1 and "Traceback" not in ran.err


def test_a_parameter_file_must_be_complete(cli, tmp_path):
    (tmp_path / "p.json").write_text(json.dumps({"lambda": 5}))
    ran = cli("loglik", "--example", "--params", tmp_path / "p.json")
    assert ran.status == 2 and "no rho, pi" in ran.err


def test_a_fit_converges_if_the_hessians_kernel_gives_slightly_other_values(monkeypatch):
    """An adaptive solver can give up on other nodes there, since that kernel takes them in smaller blocks."""

    def higher_with_hessians(packed, x, resolution, order=0, *others, **options):
        found = original(packed, x, resolution, order, *others, **options)
        return replace(found, patients=found.patients._replace(loglik=found.logliks + 1e-3 * (order == 2)))

    plain, original = il7jax.fit(line_table(), LINE, optimizer="newton"), climb.evaluate
    monkeypatch.setattr(climb, "evaluate", higher_with_hessians)
    fit = il7jax.fit(line_table(), LINE, optimizer="newton")
    assert fit.converged and fit.loglik == pytest.approx(plain.loglik, abs=1e-6)
