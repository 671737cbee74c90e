"""The likelihood of the joint model in examples/warfarin.py, by NumPy and SciPy alone.

The concentration has a closed form. The activity's equation is linear, so its solution is an integral, which a
Gauss-Legendre rule takes. The random effects are integrated by importance sampling from an adapted t distribution.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import chi2, multivariate_t, norm, qmc

RANDOM = ["ka", "v", "cl", "normal", "c50"]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
BREAKS = np.array([0, 0.03, 0.2, 1, 4, 12])  # hours after the lag, where the concentration turns fastest
DEGREES = 5


def concentration(t, dose, p):
    since, ke = np.maximum(t - p["lag"], 0), p["cl"] / p["v"]
    return dose / p["v"] * p["ka"] / (p["ka"] - ke) * (np.exp(-ke * since) - np.exp(-p["ka"] * since))


def activity(times, dose, p):
    cuts = np.unique([0, *times, *(p["lag"] + BREAKS)])
    half = np.diff(cuts)[:, None] / 2
    s, weights = (cuts[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()
    blocked = 1 - p["c50"] / (p["c50"] + concentration(s, dose, p))
    memory = weights[:, None] * (s[:, None] < times) * p["kout"] * np.exp(-p["kout"] * np.abs(times - s[:, None]))
    return p["normal"] * (1 - blocked @ memory)


def varying(values):
    return [name for name in RANDOM if values[f"sigma_{name}"] > 0]


def log_joint(logs, rows, dose, values):
    """Of one patient's rows and the logs of their own parameters, for each row of `logs`."""
    names = varying(values)
    p = dict(values) | {name: np.exp(logs[:, [place]]) for place, name in enumerate(names)}
    drug, clotting = (rows[rows["output"] == name] for name in ("conc", "activity"))
    level = concentration(drug["time"].to_numpy(), dose, p)
    parts = [
        norm.logpdf(drug["value"].to_numpy(), level, p["sigma_conc"] + p["prop_conc"] * level),
        norm.logpdf(clotting["value"].to_numpy(), activity(clotting["time"].to_numpy(), dose, p), p["sigma_activity"]),
        norm.logpdf(logs, np.log([values[name] for name in names]), [values[f"sigma_{name}"] for name in names]),
    ]
    return sum(part.sum(1) for part in parts)


class JointWarfarin:
    def __init__(self, cohort):
        assert (cohort.doses["time"] == 0).all()
        doses = cohort.doses.set_index("id")["amount"]
        self.patients = [(rows, doses[name]) for name, rows in cohort.observations.groupby("id")]
        uniform = qmc.Sobol(6, seed=0).random(2**13)
        self.standard = norm.ppf(uniform[:, :5]) / np.sqrt(chi2.ppf(uniform[:, 5:], DEGREES) / DEGREES)
        self.draws = []

    def centre_on(self, values):
        """Draw each patient's parameters from near their posterior at `values`, and return the log-likelihood."""
        self.draws = [self._adapted(rows, dose, values) for rows, dose in self.patients]
        return self.loglik(values)

    def loglik(self, values):
        return sum(
            logsumexp(log_joint(logs, rows, dose, values) - density) - np.log(len(logs))
            for (rows, dose), (logs, density) in zip(self.patients, self.draws, strict=True)
        )

    def _adapted(self, rows, dose, values):
        start = np.log([values[name] for name in varying(values)])
        mode = minimize(lambda logs: -log_joint(logs[None], rows, dose, values)[0], start)
        mean, shape = mode.x, 4 * mode.hess_inv
        for _ in range(4):
            logs = mean + self.standard[:, : len(mean)] @ np.linalg.cholesky(shape).T
            density = multivariate_t.logpdf(logs, mean, shape, DEGREES)
            weights = softmax(log_joint(logs, rows, dose, values) - density)
            mean, shape = weights @ logs, np.cov(logs.T, aweights=weights)
        return logs, density
