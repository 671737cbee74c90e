"""The values of an independent implementation."""

import json

import numpy as np
import pandas as pd
import pytest
from support import EXPECTED, LONG, PAPERS_PRIORS, REFERENCE, SLOW

import il7jax

INPUTS = REFERENCE.parent / "inputs"
READING = json.loads((INPUTS / "expected.json").read_text())


def label(entry):
    return "-".join([entry["model"], entry["data"], *(f"{name}={x}" for name, x in entry.get("fix", {}).items())])


def solved_by(entry, solver):
    """The adaptive solver takes minutes on the whole feedback cohort, whose model the awkward patients cover too."""
    long = solver == "adaptive" and entry["data"] == "feedback.csv"
    slow = solver == "adaptive" or entry["model"] != "cycle"
    return pytest.param(entry, solver, id=f"{label(entry)}-{solver}", marks=[SLOW] * slow + [LONG] * long)


@pytest.mark.usefixtures("wide_chunks")
@pytest.mark.parametrize(
    ("entry", "solver"), [solved_by(e, solver) for e in EXPECTED["loglik"] for solver in ("exponential", "adaptive")]
)
def test_log_likelihoods(entry, solver, cli):
    options = ["--model", entry["model"], "--params", "paper", "--solver", solver, "--json"]
    found = cli("loglik", REFERENCE / entry["data"], *options).json
    assert found["numerics"]["solver"] == solver
    assert found["loglik"] == pytest.approx(entry["loglik"], abs=0.01)
    assert found["patients"] == pytest.approx(entry["patients"], abs=0.002)


@pytest.mark.parametrize(
    "entry", [pytest.param(fit, id=label(fit), marks=[SLOW] * (fit["model"] != "cycle")) for fit in EXPECTED["fits"]]
)
def test_fits_from_the_default_starts(entry):
    fit = il7jax.fit(REFERENCE / entry["data"], entry["model"], fix=entry["fix"], default_priors="paper")
    expected = pd.DataFrame(entry["parameters"]).T
    found = fit.parameters.loc[expected.index]
    assert fit.converged and fit.rdm < 1e-6
    priors = {name: prior for name, prior in PAPERS_PRIORS.items() if name in expected.index}
    far = [name for name, (mean, sd) in priors.items() if abs(np.log(expected["estimate"][name]) - mean) > 3 * sd]
    assert [warning.split()[0] for warning in fit.warnings] == far
    assert all("prior sds" in warning for warning in fit.warnings)
    assert set(fit.covariance.index) == set(expected.index)
    distance = (found["estimate"] - expected["estimate"]).abs() / expected["sd"]
    assert distance.max() < (0.05 if "feedback" in entry["model"] else 0.02)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.02)
    assert fit.lcva == pytest.approx(entry["lcva"], abs=0.001)
    assert fit.penalized_loglik == pytest.approx(entry["penalized_loglik"], abs=0.01)


@pytest.mark.parametrize("file", sorted((INPUTS / "same").iterdir()), ids=lambda file: file.name)
def test_each_form_of_a_study_has_the_clean_files_likelihood(file, cli):
    found = cli("loglik", file, "--params", "paper", "--json").json["loglik"]
    assert found == pytest.approx(il7jax.loglik(INPUTS / "clean.csv").loglik, abs=1e-5)
    assert found == pytest.approx(READING["loglik"], abs=0.01)


@pytest.mark.parametrize(("name", "words"), READING["refuse"].items())
@pytest.mark.parametrize("command", ["check", "fit"])
def test_each_bad_file_exits_with_2_and_names_the_cause(name, words, command, cli):
    ran = cli(command, INPUTS / "refuse" / name)
    assert (ran.status, ran.out) == (2, "")
    for word in words:
        assert pd.Series([ran.err]).str.contains(rf"(?<!\w){word}(?!\w)").item()
