"""The gain and the sds of a search are those of the times that it prints, beside doses and other jumps too."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import il7jax
from il7jax import Dose, Model, Output, Parameter

BOLUS = Model(
    "bolus",
    states=["blood"],
    parameters=[Parameter("k", 0.2), Parameter("v", 10.0), Parameter("lag", 0.0, scale="plain", fixed=True)],
    equations=lambda t, y, p: {"blood": -p.k * y.blood},
    doses=[Dose("blood", lag="lag")],
    outputs=[Output("conc", lambda y, p: y.blood / p.v)],
    random=["k", "v"],
)
VALUES = {"k": 0.2, "v": 10.0, "sigma_k": 0.3, "sigma_v": 0.2, "sigma_conc": 0.3}
KNOWN_ERROR = {"sigma_conc": 0.3}  # so that a sample before the dose tells nothing
STEP_UP = Model(
    "step up",
    parameters=[Parameter("height", 10.0), Parameter("k", 0.5)],
    outputs=[Output("conc", lambda t, y, p: jnp.where(t > 3, p.height * jnp.exp(-p.k * (t - 3)), 0.0))],
)


def planned(samples, doses=()):
    """A sample at the time of a dose comes before it."""
    rows = [{"time": time, "conc": 1.0} for time in samples] + [{"time": time, "dose": 100.0} for time in doses]
    return pd.DataFrame(rows).assign(id="a").sort_values("time", kind="stable")


def printed(found):
    """The times, the earliest and the latest, as a reader sees them."""
    lines = [line.split() for line in repr(found).split("Schedule")[1].splitlines()]
    return np.array([[float(cells[place]) for place in (2, 4, 5)] for cells in lines if cells[:1] == ["a"]]).T


def gain_between(before, after):
    log_ratio = np.linalg.slogdet(before.covariance)[1] - np.linalg.slogdet(after.covariance)[1]
    return np.exp(log_ratio / len(before.table))


def search_and_check(samples, doses, model, values, limits, **options):
    def judged(times):
        return il7jax.design(planned(times, doses), model, values, patients=50, **options)

    found = il7jax.design(
        planned(samples, doses), model, values, patients=50, optimize=True, starts=1, **limits, **options
    )
    times = printed(found)[0]
    assert times.tolist() == found.schedule["time"].tolist()
    np.testing.assert_allclose(found.table["sd"], judged(times).table["sd"], rtol=1e-6)
    assert found.optimized.gain == pytest.approx(gain_between(judged(samples), judged(times)), rel=1e-5)
    assert found.optimized.gain > 1
    slipped = judged([printed(found)[1][0], *times[1:]])
    assert gain_between(found, slipped) > 0.989
    return found


@pytest.mark.parametrize("hour", [1.0, 3600.0, 1e-9])
@pytest.mark.parametrize("given", [0.0, 24.0])
def test_a_sample_stays_after_its_bolus_in_any_unit_of_time(given, hour):
    samples = (given + np.array([0.5, 2, 4, 12])) * hour
    found = search_and_check(samples, [given * hour], BOLUS, VALUES | {"k": 0.2 / hour}, {}, fix=KNOWN_ERROR)
    times, earliest, _ = printed(found)
    assert given * hour < earliest.min() <= times.min() < (given + 0.5) * hour


@pytest.mark.parametrize(("given", "step"), [(0.3, 0.1), (7 / 24, 1 / 24)])
def test_a_multiple_of_the_step_does_not_pass_a_dose_by_float_error(given, step):
    samples = given + step * np.array([5, 20, 40, 120])
    found = search_and_check(samples, [given], BOLUS, VALUES, {"step": step})
    assert found.schedule["time"].min() == pytest.approx(given + step)


def test_a_sample_may_be_at_the_very_time_that_a_lagged_dose_arrives():
    found = search_and_check([2, 3, 5, 12], [0], BOLUS, VALUES, {"step": 1}, fix=KNOWN_ERROR | {"lag": 1.0})
    assert found.schedule["time"].min() == found.schedule["earliest"].min() == 1


def test_the_jump_at_an_estimated_lag_is_not_taken_for_information():
    def sds(first):
        table = planned([first, 3, 5, 12], [0])
        return il7jax.design(table, BOLUS, VALUES | {"lag": 1.0}, fix={"v": 10.0}, free=["lag"]).table["sd"]

    np.testing.assert_allclose(sds(1.0), sds(1.002), rtol=0.01)


def test_a_sample_stays_beyond_a_jump_that_only_an_output_has():
    values = {"height": 10.0, "k": 0.5, "sigma_conc": 0.3}
    found = search_and_check([2, 4, 6, 9], [], STEP_UP, values, {})
    assert 3 < found.schedule["time"].min() < 3.2


def test_rounding_keeps_to_windows_and_gaps_with_many_digits():
    limits = {"windows": (1 / 3, 12), "gap": 1 / 7}
    times = search_and_check([0.5, 2, 4, 12], [0], BOLUS, VALUES, limits).schedule["time"]
    assert 1 / 3 <= times.min() < 0.334 and np.diff(times).min() > 1 / 7 - 1e-7


@pytest.mark.parametrize("limits", [{"step": 1}, {"windows": {0: (0, 0)}}])
def test_a_sample_that_the_table_has_right_after_a_dose_can_stay_there(limits):
    rows = [(0, 100, None, 1), *((time, None, 1.0, 0) for time in (0, 3, 12))]
    table = pd.DataFrame(rows, columns=["TIME", "AMT", "DV", "EVID"]).assign(ID="a")
    found = il7jax.design(table, BOLUS, VALUES, patients=50, optimize=True, starts=1, **limits)
    assert found.schedule.loc[0, ["time", "after_dose"]].tolist() == [0, True]
    assert found.optimized.gain > 1
    np.testing.assert_allclose(il7jax.design(found.rows, BOLUS, VALUES).table["sd"], found.table["sd"], rtol=1e-6)


def test_the_first_design_is_kept_if_the_search_ends_on_a_worse_one(monkeypatch):
    def astray(criterion, limits, first, starts, seed):
        return first._replace(times=first.times + 10)

    monkeypatch.setattr("il7jax._design.improvement.optimise", astray)
    found = il7jax.design(planned([0.5, 2, 4, 12], [0]), BOLUS, VALUES, patients=50, optimize=True)
    assert found.schedule["time"].tolist() == [0.5, 2, 4, 12]
    assert found.optimized.gain == pytest.approx(1)


def test_the_new_table_keeps_the_detection_limit_and_the_time_at_which_the_model_starts():
    model = replace(BOLUS, doses=[], initial=lambda p: {"blood": 100.0}, origin="first")
    table = planned([2, 4, 6, 14]).assign(conc=["9", "6", "4", "<2"])
    found = il7jax.design(table, model, VALUES, patients=2, optimize=True, starts=1, windows=(3, 14))
    assert (found.rows["conc"] == "<2").sum() == 2
    np.testing.assert_allclose(il7jax.design(found.rows, model, VALUES).table["sd"], found.table["sd"], rtol=1e-6)
