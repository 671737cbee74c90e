"""Small models drawn at random, in units from 1e-12 to 1e12, against SciPy."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit
from small_models import pool, typical
from support import SLOW

from il7jax import Dose, Model, Output, Parameter
from il7jax._model.system import System
from il7jax._solve.advance import advance, begin
from il7jax._solve.spec import solve_spec

TIMES = np.array([0.4, 1.3, 2.0, 5.0, 9.0])
DOSES = ((0.0, 0), (1.5, -1))  # a time, and the state that takes it


@dataclass(frozen=True)
class Drawn:
    """Flows between pools, in units of 1. The first flow saturates or switches, unless the `kind` is linear."""

    kind: str
    rates: np.ndarray
    losses: np.ndarray
    units: np.ndarray
    time_unit: float
    arms: np.ndarray

    def slopes(self, t, y, arm, share, xp):
        """The regressor `arm` scales the flows back to earlier pools. It is 0 in some patients."""
        rates = [[rate * (arm if j < i else 1) for j, rate in enumerate(row)] for i, row in enumerate(self.rates)]
        flows = [[rate * y[i] for rate in row] for i, row in enumerate(rates)]
        lost = [loss * value for loss, value in zip(self.losses, y, strict=True)]
        lost[0] = {
            "linear": lambda: lost[0] * share,
            "saturable": lambda: lost[0] * 3 * share / (0.3 + y[0]),
            # A loss that rose at the threshold could trap the state on it, where the ODE has no solution.
            "threshold": lambda: lost[0] * xp.where(y[0] > share, 1.0, 3.0),
            "timed": lambda: lost[0] * xp.where(t > 4 * share, 3.0, 1.0),
        }[self.kind]()
        return [sum(row[i] for row in flows) - sum(flows[i]) - lost[i] for i in range(len(y))]


def draw(seed):
    rng = np.random.default_rng(seed)
    count = 1 + seed % 3 + seed // 12
    rates = rng.uniform(0.05, 1, (count, count)) * (rng.random((count, count)) < 0.8) * (1 - np.eye(count))
    kind = ("linear", "saturable", "threshold", "timed")[seed % 4]
    # The first is the unit of time. A table may span 1e7 of those, so the next test goes beyond that without one.
    units = 10 ** rng.uniform(-12, [5, *[12] * count])
    arms = rng.permutation([0.0, 0.0, 1.0, 2.5])
    return Drawn(kind, rates, rng.uniform(0.05, 0.5, count), units[1:], units[0], arms)


def as_model(drawn):
    states = [f"x{number}" for number in range(len(drawn.units))]

    def equations(t, y, p):
        plain = [y[name] / unit for name, unit in zip(states, drawn.units, strict=True)]
        slopes = drawn.slopes(t / drawn.time_unit, plain, p.arm, p.share, jnp)
        return dict(zip(states, jnp.stack(slopes) * drawn.units / drawn.time_unit, strict=True))

    return Model(
        "drawn",
        states=states,
        parameters=[Parameter("share", expit(-0.4), scale="logit"), Parameter("v", 1.0)],
        equations=equations,
        doses=[Dose(states[state], compartment=number) for number, (_, state) in enumerate(DOSES, 1)],
        outputs=[Output("conc", lambda y, p: y[states[-1]] / p.v)],
        random=["v"],
        regressors=["arm"],
    )


def as_table(drawn, order):
    rows = []
    for name, patient in enumerate(order):
        common = {"ID": name, "arm": drawn.arms[patient]}
        for number, (time, state) in enumerate(DOSES, 1):
            rows.append(common | {"TIME": time * drawn.time_unit, "EVID": 1, "AMT": drawn.units[state], "ADM": number})
        rows += [common | {"TIME": time * drawn.time_unit, "EVID": 0, "DV": 1.0} for time in TIMES]
    return pd.DataFrame(rows).sort_values(["ID", "TIME"])


def by_scipy(drawn, arm):
    y, found = np.zeros(len(drawn.units)), []
    for (start, state), end in zip(DOSES, (DOSES[1][0], TIMES[-1]), strict=True):
        y[state] += 1
        options = {"args": (arm, expit(-0.4), np), "rtol": 1e-11, "atol": 1e-14, "dense_output": True}
        solution = solve_ivp(drawn.slopes, (start, end), y, "DOP853", **options)
        y = solution.y[:, -1]
        found += solution.sol(TIMES[(start < TIMES) & (end >= TIMES)])[-1].tolist()
    return np.array(found)


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=SLOW) for seed in range(8, 24))])
def test_predictions_match_scipy_in_any_units_and_any_order_of_patients(seed):
    drawn = draw(seed)
    expected = np.array([by_scipy(drawn, arm) for arm in drawn.arms])
    for order in ([0, 1, 2, 3], [3, 1, 0, 2]):
        found = np.reshape(typical(as_model(drawn), as_table(drawn, order)), (4, -1)) / drawn.units[-1]
        np.testing.assert_allclose(found, expected[order], rtol=1e-5, atol=1e-12)


def viral(t, y, p):
    """Target cells are counted in units of `cell`, virions in units of `virion`, and time in units of `day`."""
    infections = 2.7e-5 * y.target * y.x * p.virion
    made = 0.02 * p.cell * y.infected / p.virion
    return {
        "target": -infections * p.day,
        "infected": (infections - 2 * y.infected) * p.day,
        "x": (made - 10 * y.x) * p.day,
    }


@pytest.mark.parametrize(("solver", "most_steps"), [("adaptive", 1000), pytest.param("stiff", 2000, marks=SLOW)])
def test_units_change_neither_the_answer_nor_the_number_of_steps(solver, most_steps):
    units = [Parameter(name, 1.0) for name in ("cell", "virion", "day")]
    model = pool(
        *units,
        states=["target", "infected", "x"],
        equations=viral,
        initial=lambda p: {"target": 4e8 / p.cell, "x": 0.1 / p.virion},
        doses=[],
    )
    spec = solve_spec(System(model), solver)

    @jax.jit
    def run(cell, virion, day):
        values = spec.system.values_of((0.0, 0.0, *jnp.log(jnp.array([cell, virion, day])), 0.0, 0.0))
        first = jax.tree.map(jnp.asarray, begin(spec, values, 0.0, ()))
        times = jnp.array([0.5, 2, 10]) / day
        state, (found,) = jax.lax.scan(
            lambda at, t: advance(spec, values, at, spec.blank._replace(time=t)), first, times
        )
        return found * virion, state.memory.count

    with jax.enable_x64(True):
        runs = [run(*units) for units in [(1.0, 1.0, 1.0), (4e8, 1.0, 1.0), (1e-12, 1e12, 1e12), (1e12, 1e-12, 1e-12)]]
    for found, steps in runs:
        np.testing.assert_allclose(found, [3.7262142, 433670.89, 0.067481104], rtol=1e-5)  # LSODA at 1e-12
        assert float(steps) == pytest.approx(float(runs[0][1]), rel=0.05) and float(steps) < most_steps
