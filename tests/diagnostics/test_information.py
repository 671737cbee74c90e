"""Influence and weak directions, against refits and the prior's own algebra."""

import numpy as np
import pytest

import il7jax
from il7jax._diagnostics.information import directions


@pytest.fixture(scope="module")
def found(line_fit):
    return il7jax.diagnose(line_fit)


def test_influence_forecasts_the_refit_without_the_patient(line_fit, found):
    estimates, sds = (line_fit.parameters[column] for column in ("estimate", "sd"))
    for patient in found.influence.index[[2, 20]]:
        without = line_fit.refit(line_fit.cohort.only(set(line_fit.cohort.patients) - {patient}))
        moved = without.parameters["estimate"] - estimates
        forecast = found.influence.loc[patient, "shift_" + estimates.index].to_numpy()
        assert np.linalg.norm(moved / sds - forecast) < 0.2 * np.linalg.norm(forecast)
        length = np.sqrt(moved @ np.linalg.solve(line_fit.covariance, moved))
        assert found.influence.loc[patient, "distance"] == pytest.approx(length, rel=0.2)


def test_the_weak_direction_is_the_one_with_the_tight_prior(line_fit, found):
    weakest, other = found.directions.to_dict("records")
    assert weakest["loading_level"] > 0.99
    assert weakest["prior_share"] == pytest.approx((line_fit.parameters.loc["level", "sd"] / 0.02) ** 2, rel=0.01)
    assert other["prior_share"] < 0.01
    assert "little beyond the prior about 1.00 level" in repr(found)


def test_the_priors_shares_add_up_to_the_parameters_that_lcva_does_not_count(cycle_fit):
    uncounted = len(cycle_fit.covariance) - cycle_fit.effective_parameters
    assert directions(cycle_fit)["prior_share"].sum() == pytest.approx(uncounted, rel=1e-6)
