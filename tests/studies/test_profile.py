import dataclasses

import numpy as np
import pytest
from closed_form_fits import ClosedForm
from linear_gaussian import LINE, line_table
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2
from support import EXPECTED, LONG, REFERENCE, SLOW

import il7jax
from il7jax._fit.refining import Finer
from il7jax._runtime.kernels import compilations
from il7jax._studies import refits
from il7jax._studies.profile import point as profile_point
from il7jax._studies.profile.fineness import Fineness, finest

CUT = chi2.ppf(0.95, 1) / 2


def exact_interval(table, name, low, high):
    exact = ClosedForm(table)
    estimates, top = exact.fit()

    def above(value):
        return exact.fit(**{name: value})[1] - top + CUT

    return [brentq(above, estimates[name], end, xtol=1e-6) if end is not None else None for end in (low, high)]


@pytest.mark.parametrize("values", [None, [0.7, 0.8], np.linspace(0.3, 1.6, 14)], ids=["own", "narrow", "wide"])
def test_the_interval_of_a_variance_is_the_exact_likelihood_ratio_interval(table, line_fit, values):
    il7jax.bootstrap(line_fit, replicates=4)  # a model's first study compiles the program for batches
    before = compilations.total()
    found = il7jax.profile(line_fit, over={"sigma_level": values})
    lower, upper = exact_interval(table, "sigma_level", 0.1, 3.0)
    assert [found.interval["lower"], found.interval["upper"]] == pytest.approx([lower, upper], rel=3e-4)
    estimate = found.maximum["at"]["sigma_level"]
    assert upper - estimate > 1.2 * (estimate - lower)
    assert not found.interval["open"] and found.converged and not found.refitted
    assert found.nap.loc["sigma_level", "upper"] == pytest.approx(line_fit.parameters.loc["sigma_level", "upper"], 1e-3)
    assert compilations.total() == before


@SLOW
def test_points_between_confirmed_ones_agree_with_full_fits(cycle_fit):
    found = il7jax.profile(cycle_fit, over={"rho": np.linspace(1.6, 2.6, 11)})
    for _, row in found.table[~found.table["confirmed"]].iloc[[0, -2]].iterrows():
        full = cycle_fit.refit(fix={"rho": row["rho"]})
        assert row["penalized_loglik"] == pytest.approx(full.penalized_loglik, abs=2e-3)
        assert row["loglik"] == pytest.approx(full.loglik, abs=2e-2)
        assert row["lcva"] == pytest.approx(full.lcva, abs=5e-4)


def test_points_take_the_finer_rule_that_a_confirmed_neighbour_needed(table, line_fit, monkeypatch):
    def more_nodes_at_the_top_end(task, place, check, matters_above):
        now = place.evaluation.resolution
        finer = now._replace(estimator=dataclasses.replace(now.estimator, nodes=12))
        is_at_the_top = task.problem.system.natural(place.x)["slope"] > 0.89
        return Finer(finer, check.accuracy.centred) if is_at_the_top and now != finer else None

    def climb_together(climbs, resolution):
        used.extend([resolution.estimator.nodes] * len(climbs))
        return original(climbs, resolution)

    used, original = [], refits.climb_together
    monkeypatch.setattr("il7jax._fit.maximize.finer_nodes", more_nodes_at_the_top_end)
    monkeypatch.setattr(refits, "climb_together", climb_together)
    found = il7jax.profile(line_fit, over={"slope": np.linspace(0.2, 0.9, 15)})
    assert set(used) == {12} and found.table["confirmed"].sum() <= 3
    exact = [ClosedForm(table).fit(slope=value)[1] for value in found.table["slope"]]
    np.testing.assert_allclose(found.table["loglik"], exact, atol=2e-3)


def test_the_first_refit_starts_along_the_base_fits_ridge(table, line_fit, monkeypatch):
    def noting_the_start(problem, start, **options):
        starts.append(start)
        return original(problem, start=start, **options)

    starts, original, estimates = [], profile_point.maximize, line_fit.parameters["estimate"]
    monkeypatch.setattr(profile_point, "maximize", noting_the_start)
    held = estimates["slope"] + line_fit.parameters.loc["slope", "sd"]
    il7jax.profile(line_fit, over={"slope": [held]})
    exact = ClosedForm(table).fit(slope=held)[0]["level"]
    assert abs(starts[0]["level"] - exact) < 0.1 * abs(estimates["level"] - exact)


def test_the_finest_of_several_rules_is_as_fine_as_each():
    assert finest([None, None]) is None
    assert finest([Fineness(18, 4, 0), None, Fineness(12, 5, 1)]) == (18, 5, 1)
    assert finest([Fineness(8, 0, 0), Fineness(12, 5, -1)]) == (12, 0, 0)


@LONG
def test_unconfirmed_points_have_the_right_likelihood_where_the_posteriors_are_curved():
    """Above nu = 0.2, nodes that are placed even a little off the modes put L out by up to 0.2."""
    cohort = il7jax.read(REFERENCE / "feedback.csv")
    found = il7jax.profile(cohort, "cycle-feedback", over={"nu": np.linspace(0, 0.24, 25)})
    assert found.table["confirmed"].sum() < 10
    for _, row in found.table.iloc[[1, 19, 21, 23]].iterrows():
        full = il7jax.fit(cohort, "cycle-feedback", fix={"nu": row["nu"]})
        assert row["penalized_loglik"] == pytest.approx(full.penalized_loglik, abs=0.01)


@pytest.mark.parametrize("name", ["window", pytest.param("dose_power", marks=SLOW), pytest.param("nu", marks=LONG)])
def test_sweeps_match_the_reference_fits(name):
    fits = [fit for fit in EXPECTED["fits"] if name in fit["fix"]]
    over = {name: [fit["fix"][name] for fit in fits]}
    found = il7jax.profile(REFERENCE / fits[0]["data"], fits[0]["model"], over=over, default_priors="paper")
    for point, fit in zip(found.points, fits, strict=True):
        assert point["at"] == fit["fix"] and point["converged"]
        assert point["penalized_loglik"] == pytest.approx(fit["penalized_loglik"], abs=0.01)
        assert point["lcva"] == pytest.approx(fit["lcva"], abs=1e-3)
    assert (found.to_dict()["nap"][name] is None) == (name == "window")


@SLOW
@pytest.mark.parametrize(
    ("name", "truth", "paper", "patients"), [("window", 10, 7, 64), ("dose_power", 0.6, 0.25, 128)]
)
def test_most_intervals_hold_the_truth_and_exclude_the_papers_value(name, truth, paper, patients):
    """A 95% interval misses in three or more of eight cohorts with a probability of 0.006."""
    held, excluded = [], []
    for seed in range(8):
        cohort = il7jax.simulate(fix={name: truth}, seed=seed, patients=patients)
        found = il7jax.profile(cohort, over={name: [paper, 1.1 * truth]}, default_priors=False)
        assert not found.interval["open"] and not found.priors
        held.append(any(piece.lower <= truth <= piece.upper for piece in found.pieces))
        excluded.append(found.interval["lower"] > paper)
    assert sum(held) >= 6 and sum(excluded) >= 6


@pytest.mark.parametrize(
    ("model", "name", "truth", "paper", "patients"),
    [
        ("cycle", "window", 10.0, 7.0, 64),
        pytest.param("cycle", "dose_power", 0.6, 0.25, 128, marks=SLOW),
        pytest.param("cycle-feedback", "nu", 0.3, 0.1, 48, marks=LONG),
    ],
)
def test_the_interval_is_what_separate_fits_do_not_reject(model, name, truth, paper, patients):
    """This holds for any cohort, whether or not its interval happens to cover the truth."""
    # Feedback lowers the counts, so pi is raised to leave the untreated rate of division as it was.
    # With the trials' own errors 48 patients cannot tell nu from 0. A fifth of them stands in for a far larger cohort.
    others = {"pi": np.exp(-1.975) * 260**0.2, "sigma_cd4": 0.057, "sigma_ki67": 0.06} if name == "nu" else {}
    cohort = il7jax.simulate(model, fix={name: truth, **others}, seed=1, patients=patients)
    options = {"default_priors": False, "nodes": 6 if name == "nu" else None}
    found = il7jax.profile(cohort, model, over={name: [paper, 1.1 * truth]}, **options)
    at_truth = il7jax.fit(cohort, model, fix={name: truth}, **options)
    top = found.maximum["penalized_loglik"]
    # The six nodes that make nu affordable leave errors of 0.2 in a drop, which is too coarse to place its ends.
    if name != "nu":
        drops = [top - at_truth.refit(fix={name: found.interval[end]}).penalized_loglik for end in ("lower", "upper")]
        assert drops == pytest.approx([CUT, CUT], abs=0.02)
    drop = top - at_truth.penalized_loglik
    assert any(piece.lower <= truth <= piece.upper for piece in found.pieces) == (drop < CUT)
    assert -0.02 < drop < chi2.ppf(0.999, 1) / 2
    assert found.interval["lower"] > paper and not found.interval["open"] and not found.priors
    assert found.refitted == (name == "window")


def test_a_coarse_sweep_is_not_fooled_by_the_kinks_in_window(cohort):
    """The profile has humps on both sides of a notch at 7 days, where the base fit stands, and one more near 5."""
    found = il7jax.profile(cohort, over={"window": [5, 9]}, default_priors="paper")
    peak = found.maximum["at"]["window"]
    heights = {
        w: il7jax.fit(cohort, fix={"window": w}, default_priors="paper").penalized_loglik
        for w in (peak - 0.03, 7.3, found.pieces[-1].upper)
    }
    *near, end = heights.values()
    assert 6 < peak < 7 and found.maximum["penalized_loglik"] > max(near)
    assert found.maximum["penalized_loglik"] - end == pytest.approx(CUT, abs=0.01)
    assert "beat the base fit" in found.warnings[0]


@pytest.mark.parametrize("start", [-1.5, -0.6, -0.3, 0.6, "the lower peak"])
def test_two_peaks_give_two_pieces_and_the_higher_one_replaces_the_base_fit(table, start):
    """The line rises by the square of `slope`, which gives two peaks. The prior favours the positive one."""
    exact = ClosedForm(table)

    def height(slope):
        return exact.fit(slope=slope**2, sigma_slope=0.0)[1] - ((slope - 1) / 2) ** 2 / 2

    low, high = (minimize_scalar(lambda slope: -height(slope), bounds=side) for side in ((-2, 0), (0, 2)))
    brackets = [(-2, low.x), (low.x, 0), (0, high.x), (high.x, 2)]
    ends = [brentq(lambda slope: height(slope) + high.fun + CUT, *bracket, xtol=1e-6) for bracket in brackets]
    starts = {"slope": start}
    if start == "the lower peak":
        starts = exact.fit(slope=low.x**2, sigma_slope=0.0)[0] | {"slope": low.x}
        del starts["sigma_slope"]
    parameters = [LINE.parameters[0], il7jax.Parameter("slope", scale="plain", prior=(1.0, 2.0))]
    squared = dataclasses.replace(
        LINE, parameters=parameters, equations=lambda t, y, p: {"x": p.slope**2}, random=["level"]
    )
    found = il7jax.profile(table, squared, over={"slope": np.linspace(-1, 1, 11)}, start=starts)
    assert [end for piece in found.pieces for end in (piece.lower, piece.upper)] == pytest.approx(ends, abs=1e-3)
    assert found.maximum["penalized_loglik"] == pytest.approx(-high.fun, abs=1e-4)
    curvature = (2 * height(high.x) - height(high.x - 0.01) - height(high.x + 0.01)) / 0.01**2
    assert found.nap.loc["slope", "lower"] == pytest.approx(high.x - 1.96 / np.sqrt(curvature), abs=1e-3)
    began_low = il7jax.fit(table, squared, start=starts).parameters.loc["slope", "estimate"] < 0
    assert began_low or start != "the lower peak"
    assert found.refitted == any("beat the base fit" in warning for warning in found.warnings) == began_low
    assert " and " in repr(found).split("95% profile interval")[1].splitlines()[0]


def test_a_profile_is_open_at_its_bound_where_the_closed_form_allows_zero():
    opened = []
    for seed in range(5):
        table = line_table(seed=seed, sigma_slope=0.0)
        found, exact = il7jax.profile(table, LINE, over="sigma_slope").interval, ClosedForm(table)
        opened.append(exact.fit()[1] - exact.fit(sigma_slope=0.0)[1] < CUT)
        assert (found["lower"] == 0, found["open_below"], found["open_above"]) == (opened[-1], opened[-1], False)
        assert found["upper"] == pytest.approx(exact_interval(table, "sigma_slope", None, 1.0)[1], rel=1e-3)
    assert sum(opened) >= 3


def test_a_flat_profile_ends_and_is_open_on_both_sides(table):
    found = il7jax.profile(table.groupby("id").head(1).assign(time=0.0), LINE, over="slope", fix={"sigma_y": 0.4})
    assert found.interval["open_below"] and found.interval["open_above"]
    assert found.table["drop"].max() < 1e-3 and "(open)" in repr(found)


def test_a_grid_of_two_has_the_exact_joint_region(table, line_fit):
    found = il7jax.profile(line_fit, over=["level", "sigma_level"])
    exact = ClosedForm(table)
    top = exact.fit()[1]
    [outline] = found.region.outlines
    drops = [top - exact.fit(level=level, sigma_level=sigma)[1] for level, sigma in outline[::5]]
    assert drops == pytest.approx([chi2.ppf(0.95, 2) / 2] * len(drops), abs=0.15)
    assert found.interval is None and not found.region.open
    assert found.maximum["penalized_loglik"] == pytest.approx(top, abs=1e-4)
    cut = il7jax.profile(line_fit, over={"level": [1.9, 2.0], "sigma_level": [0.7, 0.8]})
    assert cut.region.open and "open" in cut.warnings[0] and cut.plot().get_xlabel() == "level"


def test_a_point_without_a_likelihood_is_kept_and_marked(cli):
    """If rho varied, some of its values would give an equilibrium however fast the cells divide."""
    fixed = [
        "--fix",
        "rho=2",
        "--fix",
        "sigma_rho=0",
        "--fix",
        "mu_q=0.07",
        "--fix",
        "mu_p=0.08",
        "--where",
        "has_ki67",
    ]
    ran = cli("profile", REFERENCE / "cohort.csv", *fixed, "--over", "pi=0.05,5", "--paper-priors", "--json")
    assert ran.status == 1 and "1 of 2 points failed" in ran.err
    assert [point["penalized_loglik"] is None for point in ran.json["points"]] == [False, True]
    assert ran.json["best"]["at"] == {"pi": 0.05} and "--where" in ran.json["data"]["left_out"][0]


def test_the_command_takes_a_range_and_saves_a_table_and_a_figure(cli, line_arguments, tmp_path):
    ran = cli("profile", *line_arguments, "--over", "slope=0.1:0.7:0.2", "--out", tmp_path / "slope", "--json")
    assert [point["at"]["slope"] for point in ran.json["points"]] == [0.1, 0.3, 0.5, 0.7]
    assert ran.status == 0 and ran.json["best"] in ran.json["points"]
    assert ran.json["maximum"].keys() == ran.json["best"].keys()
    assert {path.name for path in tmp_path.rglob("*")} == {"slope", "result.json", "table.csv", "figure.svg"}


@pytest.mark.parametrize(
    ("over", "message"),
    [
        (["slop"], "Did you mean 'slope'"),
        (["sigma_y=-1,1"], "must be above 0"),
        (["slope=1:0:1"], "START:STOP:STEP"),
        (["slope=0:1:0"], "START:STOP:STEP"),
        (["slope=0:inf:1"], "START:STOP:STEP"),
        (["slope=a"], "needs a number"),
        (["slope", "slope=1"], "twice"),
        (["slope", "level", "sigma_y"], "or two for a grid"),
    ],
)
def test_bad_sweeps_are_refused(cli, line_arguments, over, message):
    ran = cli("profile", *line_arguments, *(f"--over={text}" for text in over))
    assert ran.status == 2 and message in ran.err


@SLOW
def test_a_point_far_outside_the_interval_is_within_the_error_that_it_states():
    """The right height is that of a fit with nu fixed, which ends with 24 nodes and a solve at each."""
    found = il7jax.profile(REFERENCE / "feedback.csv", "cycle-feedback", over={"nu": [0.12, 0.24]})
    [warning] = [text for text in found.warnings if "numerical error in L" in text]
    stated = float(warning.split("is about ")[1].split()[0])
    assert "nu = 0.24" in warning and stated < 0.2
    assert found.table["penalized_loglik"].iloc[1] == pytest.approx(-651.05, abs=stated)
