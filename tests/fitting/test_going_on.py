"""A fit that goes on from an earlier one, and what a fit tells while it runs."""

import pytest
from linear_gaussian import LINE, line_table

import il7jax
from il7jax._fit import exploring
from il7jax._runtime.activity import under_way


@pytest.fixture
def searches(monkeypatch):
    """A list that grows whenever a fit looks for other maxima."""
    calls, rival_starts = [], exploring.rival_starts
    monkeypatch.setattr(exploring, "rival_starts", lambda *given: calls.append(1) or rival_starts(*given))
    return calls


@pytest.mark.parametrize("method", ["quadrature", "sampling"])
def test_a_saved_fit_goes_on_at_the_resolution_that_it_had_reached(method, searches, tmp_path):
    il7jax.fit(line_table(), LINE, method=method).save(tmp_path / "fit")
    first = il7jax.load(tmp_path / "fit", model=LINE)
    finer = {"nodes": 18} if method == "quadrature" else {"points": 4096}
    first.numerics["reached"] |= finer
    searches.clear()
    again = first.refit()
    assert again.converged and again.iterations <= 2 and not searches
    assert again.numerics["reached"].items() >= finer.items()
    assert again.loglik == pytest.approx(first.loglik, abs=0.05)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_other_maxima_are_tried_after_a_change_or_an_early_stop(searches):
    first, stopped = (il7jax.fit(line_table(), LINE, **options) for options in ({}, {"max_iterations": 1}))
    name = LINE.parameters[0].name
    for earlier, options in [(first, {"fix": {name: 1.0}}), (first, {"priors": {name: (1, 1)}}), (stopped, {})]:
        searches.clear()
        earlier.refit(max_iterations=200, **options)
        assert searches


def test_a_fit_tells_its_estimates_as_it_climbs():
    steps, standings = [], []

    def note(step):
        steps.append(step)
        standings.append(under_way()[0].standing())

    fit = il7jax.fit(line_table(), LINE, progress=note)
    assert tuple(steps[-1]) == tuple(fit.history.iloc[-1])
    assert steps[-1].estimates == pytest.approx(fit.parameters["estimate"].to_dict(), rel=0.01)
    assert f"So far L is {steps[-1].penalized_loglik:.2f}, at {LINE.parameters[0].name}" in standings[-1]
