"""Steady states, resets and infusions, against NONMEM's own predictions and against sums of closed forms."""

import io
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from support import ROOT, SLOW

import il7jax
from il7jax import Dose, Effect, Model, Output, Parameter
from il7jax._fitted.parameters import resolve
from il7jax._marginal.draws import predict
from il7jax._marginal.packed import solver_tolerance
from il7jax._solve.walk import Patient, walk

CASES = ROOT.parent / "shared" / "cases" / "data"
needs_cases = pytest.mark.skipif(not CASES.is_dir(), reason="NONMEM's predictions are not in ../shared/cases")


def pool(*doses, **changes):
    """One state x, cleared at the rate k."""
    starts = {"k": 0.2, "lag": 0.7, "f": 0.6, "length": 3.0, "speed": 7.0}
    parts = {
        "states": ["x"],
        "parameters": [Parameter(name, start) for name, start in starts.items()],
        "equations": lambda t, y, p: {"x": -p.k * y.x},
        "doses": doses,
        "outputs": [Output("c", lambda y, p: y.x)],
        "random": ["k"],
    }
    return Model("pool", **parts | changes)


def table_of(text):
    return pd.read_csv(io.StringIO(text.replace(" / ", "\n")), na_values=".")


def problem_of(model, table, **values):
    starts = {parameter.name: parameter.start for parameter in model.parameters}
    cohort = il7jax.read(table_of(table) if isinstance(table, str) else table, model)
    return resolve(starts | values, model).problem(cohort)


def typical(model, table, **values):
    """Each patient's predictions without random effects, in the cohort's order."""
    problem = problem_of(model, table, **values)
    z = np.zeros((len(problem.cohort.patients), 1, len(model.random)))
    return predict(problem.packed, problem.system.working(problem.values), z).true[:, 0]


def absorbed(t, y, p):
    return {"depot": -p.ka * y.depot, "central": p.ka * y.depot - p.cl / 20 * y.central}


NONMEM = Model(
    "nonmem",
    states=["depot", "central"],
    parameters=[Parameter("ka", 1.5), Parameter("cl", 1.1)],
    equations=absorbed,
    doses=[Dose("depot", compartment=1), Dose("central", lag="LAGT", fraction="BIOAV", duration="DUR2", compartment=2)],
    outputs=[Output("cp", lambda y, p: 1000 * y.central / 20)],
    random=["cl"],
)


def nonmem_rows(name):
    table = pd.read_csv(CASES / name).rename(columns={"NONMEM_CP": "DV"})
    return table.assign(ID=table["ID"].map("{:02}".format), MDV=(table["evid"] > 0) * 1)


@needs_cases
@pytest.mark.parametrize("solver", ["exponential", pytest.param("adaptive", marks=SLOW)])
def test_all_dosing_scenarios_match_nonmem(solver):
    table = nonmem_rows("dosing_mrgsolve.csv")
    rows = table[table["evid"] == 0]
    errors = abs(typical(replace(NONMEM, solver=solver), table) - rows["DV"])
    shares = errors.groupby(rows["ID"]).max(skipna=False) / rows.groupby("ID")["DV"].max()
    assert len(shares) == 29
    np.testing.assert_array_less(shares, 2e-4)


@needs_cases
def test_a_covariate_carried_backward_matches_nonmem():
    model = replace(NONMEM, doses=[Dose("depot")], covariates=["cl~log(wt)=70"], carry="backward")
    table = nonmem_rows("dosing_time_varying.csv")
    np.testing.assert_allclose(typical(model, table, beta_cl_wt=0.75), table["DV"][table["evid"] == 0], rtol=1e-4)


@SLOW
def test_a_saturable_steady_state_is_where_the_doses_lead_and_may_not_exist():
    model, values = il7jax.model("oral-1-saturable"), {"ka": 1.0, "vmax": 15.0, "km": 300.0, "v": 1.0}
    values |= dict.fromkeys(("sigma_ka", "sigma_vmax", "sigma_v", "sigma_conc", "prop_conc"), 1e-30)
    times = [1, 3, 6, 9, 11.9]
    table = pd.DataFrame(
        {"ID": "a", "TIME": [0, *times], "AMT": [100, *[0] * 5], "SS": 1, "II": 12, "DV": [0, *[1] * 5]}
    )

    def slopes(t, y):
        return [-y[0], y[0] - 15 * y[1] / (300 + y[1])]

    y = np.zeros(2)
    for _ in range(150):
        *at_times, y = integrate.solve_ivp(slopes, (0, 12), y + [100, 0], "DOP853", [*times, 12], rtol=1e-9).y.T
    found = il7jax.simulate(model, values, design=table, seed=1).observations["value"]
    np.testing.assert_allclose(found, np.array(at_times)[:, 1], rtol=1e-6)
    if CASES.is_dir():
        np.testing.assert_allclose(found, pd.read_csv(CASES / "dosing_ss_mm.csv", na_values=".")["DV"][1:], rtol=1e-6)
    overdosed = pd.concat([table, table.assign(ID="b", AMT=2 * table["AMT"])])
    with pytest.raises(il7jax.InputError, match="Patient b .* no steady state .*faster than they can be eliminated"):
        il7jax.simulate(model, values, design=overdosed, seed=1)


def test_a_modelled_rate_matches_nonmem():
    """NONMEM's values have three decimals."""
    times = [0.5, 1, 2, 5, 8, 12, 18, 24]
    rows = "ID,TIME,AMT,RATE,DV / 1,0,100,-1,." + "".join(f" / 1,{time},.,.,1" for time in times)
    found = typical(pool(Dose("x", rate="speed")), rows, k=0.1, speed=20.0) / 50
    np.testing.assert_allclose(found, [0.195, 0.381, 0.725, 1.574, 1.166, 0.782, 0.429, 0.235], atol=5e-4)


EVERY_WAY = pool(Dose("x", lag="lag", fraction="f", duration="length", rate="speed"), covariates=["lag~u=0", "f~u=0"])
SLOPES = {"beta_lag_u": 1.0, "beta_f_u": -0.3}
HEADER = ["ID", "TIME", "EVID", "AMT", "RATE", "TINF", "SS", "II", "ADDL", "U", "DV"]


def random_events(patients, seed):
    """Rows of every kind on whole hours, so that many coincide, with lags of up to several intervals."""
    rng, rows = np.random.default_rng(seed), []
    for patient in map("{:03}".format, range(patients)):
        for time in np.sort(rng.integers(0, 30, 16)):
            amount, u = rng.uniform(20, 60), rng.choice([0, 1, 2.5])
            rate, length = [(0, 0), (0, 0), (-1, 0), (-2, 0), (rng.uniform(2, 30), 0), (0, 5)][rng.integers(6)]
            dose = [amount, rate, length, rng.choice([0, 0, 0, 1, 2]), rng.choice([2, 3, 8]), rng.choice([0, 0, 2])]
            kinds = [[0, *[0] * 6], [1, *dose], [4, *dose], [3, *[0] * 6], [1, 0, rng.choice([4, -1]), 0, 1, 0, 0]]
            kind = kinds[rng.choice(5, p=[0.55, 0.32, 0.05, 0.04, 0.04])]
            rows.append([patient, time, *kind, u, float(kind[0] == 0)])
        rows.append([patient, 33, *[0] * 8, 1.0])
    return pd.DataFrame(rows, columns=HEADER)


def by_superposition(table, k=0.2, lag=0.7, f=0.6, length=3.0, speed=7.0):
    """NONMEM's rules, a row at a time. A steady state is 400 earlier doses."""
    found = []
    for _, rows in table.groupby("ID"):
        given = np.zeros((0, 3))  # each dose's start, amount and running time
        for row in rows.itertuples():
            if row.EVID == 0:
                start, amount, running = given[given[:, 0] <= row.TIME].T
                spent = np.minimum(row.TIME - start, running)
                share = np.where(running > 0, -np.expm1(-k * spent) / (k * np.maximum(running, 1e-300)), 1.0)
                found.append(np.sum(amount * share * np.exp(-k * (row.TIME - start - spent))))
            if row.EVID > 2 or row.SS == 1:
                given = given[:0]
            rate = speed if row.RATE == -1 else row.RATE
            if row.AMT > 0:
                amount = row.AMT * f * np.exp(-0.3 * row.U)
                running = length if rate == -2 else amount / rate if rate else row.TINF
                starts = row.TIME + lag * np.exp(row.U) + row.II * np.arange(-400 * (row.SS > 0), row.ADDL + 1)
                given = np.vstack([given, [[start, amount, running] for start in starts]])
            elif row.SS:
                given = np.vstack([given, [row.TIME, rate / k, 0]])
    return np.array(found)


def test_random_tables_of_every_kind_of_row_are_sums_of_closed_forms():
    table = random_events(150, seed=1)
    np.testing.assert_allclose(typical(EVERY_WAY, table, **SLOPES), by_superposition(table), rtol=1e-9, atol=1e-9)


def test_samples_at_the_instant_that_a_dose_lands_see_it():
    rows = "ID,TIME,AMT,DV / 1,0.2,100,. / 1,0.3,.,1 / 2,0.7,100,. / 2,0.8,.,1"
    for lag in (0.1, "lag"):
        assert typical(pool(Dose("x", lag=lag)), rows, lag=0.1) == pytest.approx([100, 100])


def test_a_fraction_changes_the_length_or_the_rate_of_an_infusion():
    rows = "ID,TIME,AMT,RATE,DV / 1,0,100,10,. / 1,4,.,.,1 / 1,10,.,.,1"
    short = 50 * -np.expm1([-0.8, -1.0]) * [1, np.exp(-1.0)]
    assert typical(pool(Dose("x", fraction=0.5)), rows) == pytest.approx(short)
    assert typical(pool(Dose("x", fraction=0.5, keep="duration")), rows) == pytest.approx(25 * -np.expm1([-0.8, -2.0]))


def test_after_a_reset_the_equations_see_the_tables_own_time_and_no_effect():
    model = pool(
        Effect("on", lag="lag"),
        equations=lambda t, y, p: {"x": p.on.level + jnp.where(t > 1, 10.0, 0.0) - 0 * p.k},
        initial=lambda p: {"x": 5.0},
    )
    rows = "ID,TIME,EVID,AMT,DV / 1,0,1,1,. / 1,2,0,.,1 / 1,34.9,1,1,. / 1,0,3,.,. / 1,2,0,.,1 / 1,0,4,1,. / 1,2,0,.,1"
    assert typical(model, rows) == pytest.approx([16.3, 15, 16.3])


def test_an_effect_is_timed_by_its_own_row_and_the_latest_dose_governs():
    model = pool(
        Effect("on", lag="WAIT", duration="length", fade=2.0),
        covariates=["length~u=0"],
        equations=lambda t, y, p: {"x": p.on.amount * p.on.level - 0 * p.k},
    )
    # The second dose lands first, and is in full from 2 to 8. The third is from 20 to 23.
    rows = "ID,TIME,AMT,DV,WAIT,U / 1,0,100,.,4,0 / 1,1,1,.,1,1 / 1,5,.,1,.,0"
    rows += " / 1,15,.,1,.,0 / 1,20,10,.,0,0 / 1,30,.,1,.,1"
    assert typical(model, rows, beta_length_u=np.log(2)) == pytest.approx([3, 7, 47])


def test_covariates_and_origins_follow_the_rows():
    model = pool(Dose("x"), covariates=["k~u=0"], initial=lambda p: {"x": 1.0}, origin="first")
    rows = "ID,TIME,EVID,AMT,DV,U / 1,-1,2,.,.,0 / 1,1,0,.,1,0 / 1,1,1,1,.,1 / 1,2,0,.,1,2"
    first, doubling = np.exp(-0.4), {"beta_k_u": np.log(2)}
    assert typical(model, rows, **doubling) == pytest.approx([first, (first + 1) * np.exp(-0.4)])
    assert typical(replace(model, carry="backward"), rows, **doubling) == pytest.approx(
        [first, (first + 1) * np.exp(-0.8)]
    )


@pytest.mark.parametrize(
    ("model", "rows", "words"),
    [
        (pool(Dose("x")), "RATE / 1,0,5,.,-2", "Give its Dose a `duration`"),
        (pool(Dose("x")), "RATE / 1,0,5,.,-1", "Give its Dose a `rate`"),
        (pool(Dose("x", lag="ALAG")), "ALAG / 1,0,5,.,-1", "lag, in the column 'ALAG', cannot be -1"),
        (pool(Dose("x", fraction="F1")), "F1 / 1,0,5,.,.", "fraction, in the column 'F1', is missing"),
        (pool(Dose("x", duration="DUR")), "DUR / 1,0,5,.,-2", "duration, in the column 'DUR'"),
        (pool(Dose("x")), "CMT / 1,0,5,.,gut / 1,0.5,5,.,vein", "would treat them alike"),
        (pool(Dose("x")), "CMT / 1,0,5,.,x / 1,0.5,5,.,vein", "time 0.5: .* no Dose or Effect"),
        (pool(Effect("on")), "SS,II / 1,0,5,.,1,12", "no steady state"),
        (pool(Effect("on")), "RATE / 1,0,5,.,0 / 1,0,6,.,0", "two doses at one time"),
    ],
)
def test_doses_that_the_model_cannot_take_are_refused(model, rows, words):
    with pytest.raises(il7jax.InputError, match=words):
        problem_of(model, f"ID,TIME,AMT,DV,{rows} / 1,1,.,3")


@SLOW
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("saturable", [False, True], ids=["exact", "root"])
def test_derivatives_through_a_steady_state_agree_with_finite_differences(saturable):
    """Along one direction in all the parameters, to the second order."""
    model = pool(Dose("x", lag="lag", fraction="f"))
    if saturable:
        model = replace(model, equations=lambda t, y, p: {"x": -p.k * y.x / (1 + y.x / 400)})
    rows = "ID,TIME,AMT,RATE,SS,II,DV / 1,0,20,3,1,0.6,. / 1,0.3,.,.,.,.,1 / 1,2,.,.,.,.,1 / 1,9,.,.,.,.,1"
    problem = problem_of(model, rows)
    x = problem.system.working(problem.values)
    batch = problem.packed.at(x, 0).batches[0]
    patient = Patient(jnp.asarray(np.asarray(batch.rows)[0, ..., 0]), np.asarray(batch.length)[0], solver_tolerance(4))

    def total(step):
        def add(total, visit):
            return total + visit.row.samples[0].seen * jnp.log(1 + visit.readings[0])

        return walk(problem.spec, tuple(x + step * np.linspace(1, -1, len(x)) ** 3), patient, add, 0.0)

    def derived(function):
        return lambda step: jax.jvp(function, (step,), (1.0,))

    both = jax.jit(derived(derived(total)))
    ((_, slope), (_, bend)), ((above, slope_above), _), ((below, slope_below), _) = map(both, (0.0, 1e-4, -1e-4))
    assert abs(slope) > 0.1
    np.testing.assert_allclose([slope, bend], [(above - below) / 2e-4, (slope_above - slope_below) / 2e-4], rtol=1e-5)
