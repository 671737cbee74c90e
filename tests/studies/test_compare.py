import dataclasses

import numpy as np
import pytest
from closed_form_fits import ClosedForm
from linear_gaussian import LINE, line_table
from support import REFERENCE

import il7jax
from il7jax import InputError


def test_the_criteria_are_those_of_the_closed_form(table, line_fit):
    found = il7jax.compare({"free": line_fit, "held": line_fit.refit(fix={"slope": 0.2})})
    exact = ClosedForm(table)
    (free, top), (held, lower) = exact.fit(), exact.fit(slope=0.2)
    rows = found.table
    assert rows["aic"].tolist() == pytest.approx([10 - 2 * top, 8 - 2 * lower], abs=1e-3)
    assert rows["bic"].tolist() == pytest.approx([5 * np.log(30) - 2 * top, 4 * np.log(30) - 2 * lower], abs=1e-3)
    assert rows["lcva_difference"].tolist() == pytest.approx([0, (top - lower - 1) / 30], abs=1e-4)
    spread = np.std(exact.logliks(free) - exact.logliks(held), ddof=1)
    assert rows.loc["held", "lcva_difference_se"] == pytest.approx(spread / np.sqrt(30), rel=5e-3)
    assert found.best == "free" and found.plot().get_yticklabels()[1].get_text() == "held"


def test_jacobians_put_differently_transformed_outputs_on_one_scale():
    """The root of x² is the line itself, so its likelihood on the data's scale is the line's plus Σ log 1/(2√y)."""
    table = line_table(level=8.0)
    squares = table.assign(y=table["y"] ** 2)
    rooted = dataclasses.replace(LINE, name="rooted", outputs=[il7jax.Output("y", lambda y, p: y.x**2, power=0.5)])
    found = il7jax.compare(squares, [LINE, rooted], start={"level": 8.0})
    expected = [ClosedForm(table).fit()[1] - np.log(2 * table["y"]).sum(), il7jax.fit(squares, LINE).loglik]
    assert found.table.loc[["rooted", "line"], "loglik"].tolist() == pytest.approx(expected, abs=1e-2)
    assert found.untransformed == ["y"] and "Jacobian" in repr(found)
    with pytest.raises(InputError, match="no finite Jacobian"):
        il7jax.compare(squares.assign(y=squares["y"].mask(squares.index == 3, 0.0)), [LINE, rooted])


def test_fits_on_different_rows_are_not_ranked(cli, table, line_fit):
    with pytest.raises(InputError, match="different rows"):
        il7jax.compare([line_fit, il7jax.fit(table[1:], LINE)])
    ran = cli("compare", REFERENCE / "cohort.csv", "--model", "basic,cycle")
    assert ran.status == 2 and "--first-cycle or --all-cycles" in ran.err


def test_an_option_applies_to_the_models_that_have_its_parameter(table):
    drifting = dataclasses.replace(LINE, name="drifting", parameters=[*LINE.parameters, il7jax.Parameter("drift", 1.0)])
    with pytest.raises(InputError, match="'drift' must be above 0"):
        il7jax.compare(table, [LINE, drifting], fix={"drift": -1})
    with pytest.raises(InputError, match="Unknown parameter"):
        il7jax.compare(table, [LINE, drifting], fix={"drag": 1})


def test_a_fit_that_did_not_converge_is_shown_but_not_ranked(cli, line_arguments, tmp_path):
    good, bad = tmp_path / "good", tmp_path / "bad"
    cli("fit", *line_arguments, "--fix", "slope=0", "--out", good)
    cli("fit", *line_arguments, "--max-iterations", "2", "--out", bad)
    ran = cli("compare", "--from", bad, "--from", good, "--json")
    assert ran.status == 1 and ran.json["best"] == str(good)
    assert ran.json["models"][str(bad)]["aic"] is None and "did not converge" in ran.err
    assert cli("compare", "--from", bad, "--from", good, "--where", "has_y").status == 2


@pytest.mark.parametrize("seed", range(4))
def test_a_win_within_two_standard_errors_is_a_tie_that_the_simpler_takes(seed):
    table = line_table(seed=seed)
    free, exact = il7jax.fit(table, LINE), ClosedForm(table)
    estimates, top = exact.fit()
    verdicts = set()
    for slope in estimates["slope"] - np.array([0.02, 0.13, 0.6]):
        held, lower = exact.fit(slope=slope)
        error = np.std(exact.logliks(estimates) - exact.logliks(held), ddof=1) / np.sqrt(30)
        gain = (top - lower - 1) / 30
        found = il7jax.compare({"free": free, "held": free.refit(fix={"slope": slope})})
        assert found.tied == (["held", "free"] if abs(gain) < 2 * error else [])
        assert found.ranking == (["held", "free"] if gain < 2 * error else ["free", "held"])
        assert found.best == found.to_dict()["best"] == found.ranking[0] and list(found.table.index) == ["free", "held"]
        assert ("held and free are tied" in repr(found)) == bool(found.to_dict()["tied"])
        verdicts.add((gain > 0, found.best))
    assert verdicts == {(False, "held"), (True, "held"), (True, "free")}


@pytest.mark.parametrize("fix", [{}, {"brake": 0.0}], ids=["on its bound", "fixed"])
def test_a_model_whose_extra_term_is_zero_does_not_win_by_numerical_error(fix, table):
    """The lines bend upwards, and the brake can only bend them down."""
    braked = dataclasses.replace(
        LINE,
        parameters=[*LINE.parameters, il7jax.Parameter("brake", 0.01, scale="nonnegative")],
        equations=lambda t, y, p: {"x": p.slope - p.brake * t},
    )
    bent = table.assign(y=table["y"] + 0.05 * table["time"] ** 2)
    larger = il7jax.fit(bent, braked, fix=fix)
    assert larger.parameters.loc["brake", "estimate"] == 0
    for error in (-1e-3, 1e-3):
        nudged = dataclasses.replace(larger, loglik=larger.loglik + error)
        found = il7jax.compare({"braked": nudged, "plain": il7jax.fit(bent, LINE)})
        assert (found.best, found.tied) == ("plain", ["plain", "braked"])
