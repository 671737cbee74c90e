"""What `selftest` compares. Each function gives the size of a difference that should be next to nothing."""

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._fitted.driver import fit
from il7jax._fitted.loglik import loglik
from il7jax._fitted.result import Fit
from il7jax._model.model import Model
from il7jax._model.outputs import Output
from il7jax._model.parameter import Parameter
from il7jax._studies.refit_many import refit_many

_TIMES = np.array([0.5, 1.0, 2.0, 4.0, 8.0, 12.0, 24.0])
_DECAY = Model(
    "decay",
    states=["x"],
    parameters=[Parameter("level", 1.0, scale="plain"), Parameter("rate", 0.2)],
    equations=lambda t, y, p: {"x": -p.rate * y.x},
    initial=lambda p: {"x": p.level},
    outputs=[Output("y", lambda y, p: y.x)],
    random=["level"],
)


def against_a_closed_form(device: str, solver: str) -> float:
    """The error in L for a model whose likelihood is known exactly.

    In it y = level × exp(-rate t) + error, with a normal level, so each patient's values are jointly normal.
    """
    from scipy.stats import multivariate_normal

    level, rate, spread, error = 10.0, 0.2, 2.0, 0.5
    curve = np.exp(-rate * _TIMES)
    exact = multivariate_normal(level * curve, spread**2 * np.outer(curve, curve) + error**2 * np.eye(len(curve)))
    values = exact.rvs(40, np.random.default_rng(0))
    patients, times = np.meshgrid(np.arange(len(values)), _TIMES, indexing="ij")
    table = pd.DataFrame({"id": patients.ravel(), "time": times.ravel(), "y": values.ravel()})
    params = {"level": level, "rate": rate, "sigma_level": spread, "sigma_y": error}
    return abs(loglik(table, _DECAY, params, solver=solver, device=device).loglik - exact.logpdf(values).sum())


def between_likelihoods(cohort: Cohort, model: str, device: str) -> float:
    here, on_the_cpu = (loglik(cohort, model, "paper", device=where).loglik for where in (device, "cpu"))
    return abs(here - on_the_cpu)


def between_fits(estimates: pd.Series, other: Fit) -> float:
    """The largest difference between `estimates` and those of `other`, in its sds. NaN if an estimate is missing."""
    estimated = other.parameters[other.parameters["status"] == "estimated"]
    return float(((estimates[estimated.index] - estimated["estimate"]) / estimated["sd"]).abs().max(skipna=False))


def between_a_batch_and_fits(base: Fit) -> float:
    """The largest difference, in sds, between a batch of refits on the fit's device and separate fits on the CPU.

    The batch includes a refit that must fail. The result is NaN unless exactly that one does.
    """
    cohort = base.cohort
    half = cohort.patients[::2]
    no_equilibrium = {"rho": 5.0, "pi": 10.0, "mu_q": 1e-3, "mu_p": 1e-3}  # cells divide faster than they die
    changes: list[dict] = [
        {"weights": np.isin(cohort.patients, half)},
        {"fix": no_equilibrium},
        {"fix": {"window": 6.0}},
        {"priors": {"beta_cycle": (0.0, 0.03)}},
    ]
    table = refit_many(base, changes, progress=False).table
    if table["converged"].tolist() != [True, False, True, True]:
        return np.nan
    separate = {0: fit(cohort.only(half), device="cpu")}
    separate |= {number: fit(cohort, device="cpu", **changes[number]) for number in (2, 3)}
    return float(np.max([between_fits(table.loc[number], own) for number, own in separate.items()]))
