import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from il7jax._il7.paper import paper_values


def _solve(cycles, end, model="cycle", dose=20.0, **changes):
    """The CD4 count every 0.01 day, by SciPy and from the paper's equations. `cycles` lists each one's days."""
    p, size = {"nu": 0.0, "window": 7.0} | paper_values(model) | changes, (dose / 10) ** 0.25
    shots = [(day, min(rank, 3), number) for number, days in enumerate(cycles) for rank, day in enumerate(days, 1)]

    def slopes(t, y, middle):
        pi, mu_q = p["pi"] * sum(y) ** -p["nu"], p["mu_q"]
        for day, rank, number in [shot for shot in shots if shot[0] < middle][-1:]:
            if middle < day + p["window"]:
                pi *= np.exp(p[f"beta_pi_{rank}"] * size + p["beta_cycle"] * (number > 0))
        for began in [days[0] for days in cycles if days[0] + 2 < middle][-1:]:
            mu_q *= np.exp(p["beta_mu_q"] * size * np.clip((began + 720 - t) / 360, 0, 1))
        return [p["lambda"] + 2 * p["rho"] * y[1] - (pi + mu_q) * y[0], pi * y[0] - (p["rho"] + p["mu_p"]) * y[1]]

    cuts = np.unique([0, end, *(day + wait for day, *_ in shots for wait in (0, 2, p["window"], 360, 720))])
    cuts, days = cuts[cuts <= end], np.arange(round(100 * end) + 1) / 100
    y, counts = fsolve(lambda y: slopes(0, y, -1), [270.0, 6.0], xtol=1e-12), np.empty(len(days))
    for a, b in zip(cuts, cuts[1:], strict=False):
        piece = solve_ivp(slopes, (a, b), y, "LSODA", args=((a + b) / 2,), dense_output=True, rtol=1e-9, atol=1e-9)
        y, inside = piece.y[:, -1], (a <= days) & (days <= b)
        counts[inside] = piece.sol(days[inside]).sum(0)
    return days, counts


@pytest.fixture(scope="session")
def scipy_counts():
    return _solve
