"""The IL-7 models' default priors, and the paper's. The cohorts are synthetic."""

from dataclasses import replace

import numpy as np
import pytest
from linear_gaussian import LINE
from support import PAPERS_PRIORS, REFERENCE

import il7jax
from il7jax import InputError

SAVED = REFERENCE.parent / "saved"
CLEAN = REFERENCE.parent / "inputs/clean.csv"


def penalty(fit, widening):
    estimates = fit.parameters["estimate"]
    terms = [(np.log(estimates[name]) - mean) / (widening * sd) for name, (mean, sd) in PAPERS_PRIORS.items()]
    return np.sum(np.square(terms)) / 2


def test_the_default_priors_are_four_times_as_wide_as_the_papers(cycle_fit):
    papers = cycle_fit.refit(default_priors="paper")
    assert cycle_fit.loglik - cycle_fit.penalized_loglik == pytest.approx(penalty(cycle_fit, 4), abs=1e-3)
    assert papers.loglik - papers.penalized_loglik == pytest.approx(penalty(papers, 1), abs=1e-3)
    assert not cycle_fit.warnings


def test_the_data_win_a_conflict_with_the_default_priors(cycle_fit):
    plain = cycle_fit.refit(default_priors=False).parameters.dropna(subset="sd")
    assert ((cycle_fit.parameters["estimate"] - plain["estimate"]) / plain["sd"]).abs().max() < 0.3


def test_the_profile_of_the_example_holds_the_true_window():
    found = il7jax.profile(il7jax.example(), over={"window": [6, 7, 8]}, progress=False)
    assert any(piece.lower <= 7 <= piece.upper for piece in found.pieces)


def test_the_command_line_chooses_and_inherits_the_priors(cli, tmp_path):
    def choice(*arguments):
        return cli("fit", *arguments, "--json").json["settings"]["default_priors"]

    assert choice("--example", "--paper-priors", "--out", tmp_path / "a") == "paper"
    assert choice("--from", tmp_path / "a") == "paper"
    assert choice("--from", tmp_path / "a", "--default-priors") is True
    assert cli("fit", "--example", "--paper-priors", "--no-priors").status == 2


def test_a_fit_that_was_saved_with_the_papers_priors_keeps_them():
    saved = il7jax.load(SAVED / "format-1")
    assert saved._problem.priors == PAPERS_PRIORS
    assert saved._next(None, None)[0].priors == PAPERS_PRIORS


def test_a_saved_fit_keeps_its_priors_when_its_model_declares_others():
    parameters = [replace(parameter, prior=(0, 0.1)) for parameter in LINE.parameters]
    assert il7jax.load(SAVED / "format-2", replace(LINE, parameters=parameters))._problem.priors == {}


def test_the_papers_priors_are_refused_for_another_model():
    with pytest.raises(InputError, match="IL-7"):
        il7jax.fit(SAVED / "line.csv", LINE, default_priors="paper")
    with pytest.raises(InputError, match="True, False or 'paper'"):
        il7jax.fit(CLEAN, default_priors="papers")
