import numpy as np
import pandas as pd
import pytest
from closed_form_fits import ClosedForm
from linear_gaussian import LINE

import il7jax
from il7jax import InputError
from il7jax._studies import bootstrap as module
from il7jax._studies.strata import stratify


def test_leaving_one_out_matches_closed_form_refits(table, line_fit):
    found, exact = il7jax.crossval(line_fit), ClosedForm(table)
    expected = [exact.logliks(exact.fit(np.arange(30) != left)[0])[left] for left in range(30)]
    assert found.table["held_out"].tolist() == pytest.approx(expected, abs=1e-2)
    assert found.cv == pytest.approx(-np.mean(expected), abs=1e-3)
    assert found.lcva == pytest.approx(line_fit.lcva, abs=1e-5) and found.in_sample < found.cv
    assert (
        np.corrcoef(found.table["fitted"] - expected, found.table["fitted"] - found.table["approximate"])[0, 1] > 0.95
    )
    assert "leave-one-patient-out" in found.plot().get_ylabel()


def test_a_fold_is_predicted_as_by_a_fit_of_the_others_and_keeps_the_design(cycle_fit, cohort):
    found = il7jax.crossval(cycle_fit, folds=3, seed=4)
    folds = found.table["fold"]
    others = cycle_fit.refit(cohort.only(folds.index[folds != 1]))
    predicted = il7jax.loglik(cohort.only(folds.index[folds == 1]), params=others)
    assert found.table["held_out"][folds == 1].sum() == pytest.approx(predicted.loglik, abs=0.03)
    counts = pd.crosstab(stratify(cycle_fit._problem, None)[1], folds.to_numpy())
    assert found.sizes == [7, 95, 20, 6] and np.ptp(counts, axis=1).max() <= 1 and np.ptp(counts.sum()) <= 1


def test_a_replicate_is_the_fit_of_its_resample(table, line_fit):
    found, exact = il7jax.bootstrap(line_fit, replicates=40, seed=3), ClosedForm(table)
    for number in (0, 39):
        expected = exact.fit(module.resample(np.zeros(30, int), 3, number))[0]
        assert found.replicates.iloc[number][list(expected)].tolist() == pytest.approx(
            list(expected.values()), abs=1e-3
        )
    assert found.table.loc["slope", "upper"] == np.quantile(found.replicates["slope"], 0.975)
    assert found.table.loc["slope", "sd"] == pytest.approx(line_fit.parameters.loc["slope", "sd"], rel=0.3)
    fewer = il7jax.bootstrap(line_fit, replicates=3, seed=3)
    pd.testing.assert_frame_equal(fewer.replicates, found.replicates[:3], check_exact=True)
    assert "too few" in fewer.warnings[0]


def test_resamples_keep_the_strata(table):
    problem = il7jax.fit(table.assign(site=np.where(table["id"] < "s010", "a", "b")), LINE)._problem
    groups = stratify(problem, "site")[1]
    draws = np.array([module.resample(groups, 0, number) for number in range(20)])
    assert (draws[:, :10].sum(1) == 10).all() and (draws.sum(1) == 30).all() and draws.std(0).min() > 0
    assert not stratify(problem, None)[1].any()
    with pytest.raises(InputError, match="Did you mean 'site'"):
        stratify(problem, "sites")


def test_failed_refits_are_counted_and_shown(cli, line_arguments, tmp_path):
    """From a finished fit, three iterations do for the whole data but not for every resample."""
    cli("fit", *line_arguments, "--out", tmp_path / "fit")
    short = ["--from", tmp_path / "fit", *line_arguments[1:], "--max-iterations", "3", "--json"]
    ran = cli("bootstrap", *short, "--replicates", "12", "--out", tmp_path / "boot")
    failed = ran.json["failed"]
    assert ran.status == 1 and failed > 0 and f"{failed} of 12 replicates failed ({failed} iteration limit)" in ran.err
    saved = pd.read_csv(tmp_path / "boot/replicates.csv")
    assert len(saved) == 12 and saved["slope"].isna().sum() == failed == 12 - ran.json["parameters"]["slope"]["used"]
    ran = cli("crossval", *short, "--folds", "2")
    assert ran.status == 1 and ran.json["cv"] is None and "folds failed" in ran.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bootstrap", "--replicates", "1"], "--replicates must be"),
        (["bootstrap", "--seed", "-1"], "--seed must be"),
        (["bootstrap", "--max-iterations", "1"], "must converge"),
        (["crossval", "--folds", "31"], "from 2 to 30"),
        (["crossval", "--workers", "0"], "--workers must be"),
        (["posterior", "--draws", "10"], "--draws must be"),
    ],
)
def test_bad_options_are_refused_and_leave_nothing(cli, line_arguments, tmp_path, arguments, message):
    ran = cli(*arguments, *line_arguments, "--out", tmp_path / "out")
    assert ran.status == 2 and message in ran.err and not list(tmp_path.iterdir())
