"""What must not change a result."""

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE

import il7jax
from il7jax._il7.paper import paper_values


def shuffled(table, rng):
    return table.sample(frac=1, random_state=0)


def renamed(table, rng):
    """Reverses the order of the patients."""
    return table.assign(id=(1000 - pd.factorize(table["id"], sort=True)[0]).astype(str))


def shifted(table, rng):
    return table.assign(day=table["day"] + table["id"].map(offsets(table, rng)))


def offsets(table, rng):
    return {patient: rng.uniform(-4000, 4000) for patient in table["id"].unique()}


def with_empty_visits(table, rng):
    ids = table["id"].unique()
    return pd.concat([table, *(pd.DataFrame({"id": ids, "day": day}) for day in (-50.5, 3.3, 411.1, 5000))])


CHANGES = [shuffled, renamed, shifted, with_empty_visits]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("model", ["cycle", "cycle-feedback"])
def test_the_likelihood_is_unchanged(change, model):
    table = pd.read_csv(REFERENCE / "awkward.csv")
    before, after = (il7jax.loglik(t, model).patients for t in (table, change(table, np.random.default_rng(0))))
    np.testing.assert_allclose(np.sort(after), np.sort(before), atol=1e-8)


@pytest.mark.parametrize("change", CHANGES)
def test_the_fit_is_unchanged(change, cycle_fit):
    fit = il7jax.fit(change(pd.read_csv(REFERENCE / "cohort.csv"), np.random.default_rng(0)))
    pd.testing.assert_frame_equal(fit.parameters, cycle_fit.parameters, rtol=1e-6)


def test_feedback_with_nu_at_zero_is_the_plain_model():
    paper = paper_values("cycle")
    plain = il7jax.loglik(REFERENCE / "awkward.csv", "cycle", paper)
    feedback = il7jax.loglik(REFERENCE / "awkward.csv", "cycle-feedback", paper | {"nu": 0.0})
    np.testing.assert_allclose(feedback.patients, plain.patients, atol=1e-3)
