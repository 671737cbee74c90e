"""Default fits of generated models, from starts that are up to three times off."""

import pytest
from support import SLOW
from zoo import draw

import il7jax


@SLOW
@pytest.mark.parametrize("seed", range(2))
def test_a_default_fit_ends_where_one_from_the_truth_does(seed):
    animal = draw(seed, most_effects=5, most_patients=24, most_stages=1)
    fit, informed = (il7jax.fit(animal.table, animal.model, start=start) for start in (None, animal.truth))
    assert fit.converged, animal.description
    assert fit.loglik > informed.loglik - 0.25, animal.description


@SLOW
def test_a_fresh_search_finds_the_mode_of_a_patient_whose_last_value_is_a_millionth_of_the_typical_one():
    animal = draw(26)
    fit = il7jax.fit(animal.table, animal.model)
    assert il7jax.loglik(animal.table, animal.model, fit).loglik == pytest.approx(fit.loglik, abs=0.25)
