"""The posterior by importance resampling from the NAP, against the exact penalized likelihood.

The largest weights are smoothed by a generalised Pareto fit, whose shape k says whether the result can be trusted
(Vehtari, Simpson, Gelman, Yao and Gabry, 2024, Pareto smoothed importance sampling).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax
from scipy.stats import genpareto

from il7jax._density.coordinates import prior_is_on_natural_scale
from il7jax._errors import InputError
from il7jax._fit.batch.packing import Job
from il7jax._fit.batch.running import evaluate_together, group_sizes
from il7jax._fitted.resampling import resampled
from il7jax._fitted.result import Fit
from il7jax._model.priors import prior_range
from il7jax._results.sharing import vetted
from il7jax._studies.baseline import Baseline
from il7jax._studies.posterior.result import Posterior, summary_table
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import Runner

Weights = Float[np.ndarray, " draws"]
_BATCH = 25
_HIGHEST_K = 0.7
_POOR_EFFICIENCY = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class ImportancePosterior(Posterior):
    """A `Posterior` from importance sampling. Its draws were resampled to equal weights, so some of them repeat.

    Attributes:
        ess: the effective sample size 1 / Σ w², where w are the weights before resampling, which sum to 1.
        pareto_k: the shape of the weights' tail, which must be low for the result to be `reliable`.
        impossible: the number of proposals that had no likelihood, or lay outside a parameter's range.
    """

    pareto_k: float
    impossible: int

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ, as one chain.

        They are not a Markov chain, so judge them by `ess` and not by ArviZ's diagnostics.
        """
        chain = {str(name): column.to_numpy()[None] for name, column in self.draws.items()}
        return self._as_arviz({"posterior": chain}, ess=self.ess, pareto_k=self.pareto_k)

    def to_dict(self) -> dict[str, Any]:
        summary = {name: getattr(self, name) for name in ("ess", "pareto_k", "reliable", "impossible", "seed")}
        table = self.table.to_dict("index")
        return self._record(method="importance", draws=len(self.draws), **summary, parameters=table)

    def _heading(self) -> list[str]:
        sizes = f"effective sample size {self.ess:.0f} of {len(self.draws)}, Pareto k {self.pareto_k:.2f}"
        return self._headed(f"Posterior of model {self.about.model}: {'' if self.reliable else 'UNRELIABLE, '}{sizes}")

    def _notes(self) -> list[str]:
        return [f"{self.impossible} proposals were impossible and have no weight. Seed {self.seed}."]


def resample(base: Baseline, fit: Fit, runner: Runner, count: int, seed: int) -> ImportancePosterior:
    """Draw from the NAP, weigh each draw by the exact posterior, and resample."""
    if base.solution.nap is None or not (names := base.solution.nap.names):
        raise InputError("Every estimate is on its bound, so there is no NAP to draw from. Use --method nuts.")
    jobs = [(seed, number) for number in range(-(-count // _BATCH))]
    least, most = (-(-size // _BATCH) for size in group_sizes(base.problem))
    records = runner.map_groups("weigh_batch", weigh_draws, base, jobs, (least, most))
    proposals, log_weights = (np.concatenate([r[key] for r in records])[:count] for key in ("values", "log_weights"))
    if not np.isfinite(log_weights).any():
        raise InputError("No draw from the NAP has any likelihood. Profile the parameters with wide intervals instead.")
    weights, k = smoothed(log_weights)
    chosen = pd.DataFrame(proposals[resampled(weights, count, np.random.default_rng(seed))], columns=names)
    ess, reliable = 1 / float(weights @ weights), bool(k <= min(_HIGHEST_K, 1 - 1 / np.log10(count)))
    return ImportancePosterior(
        about=base.about(),
        table=summary_table(base, chosen),
        converged=True,
        warnings=[*map(vetted, _warnings(base, k, reliable, ess / count)), *base.warnings],
        draws=chosen,
        reliable=reliable,
        _fit=fit,
        ess=ess,
        seed=seed,
        pareto_k=k,
        impossible=int(np.isinf(log_weights).sum()),
    )


def weigh_draws(base: Baseline, jobs: Sequence[Sequence[int]]) -> list[Record]:
    """Draw a batch from the NAP for each job. Return the draws on the natural scale, and their log weights.

    A draw's weight is its posterior density over its density under the NAP.
    """
    problem, nap = base.problem, base.solution.nap
    assert nap is not None
    values, log_weights = (np.array(part) for part in zip(*(_proposals(base, *job) for job in jobs), strict=True))
    possible, objective = np.isfinite(log_weights) & np.isfinite(values).all(-1), problem.objective(())
    points = [base.solution.values | dict(zip(nap.names, row, strict=True)) for row in values[possible]]
    asked = [Job(problem, problem.system.working(point), objective, base.evaluation.all_nodes) for point in points]
    log_weights[possible] += [own.logliks.sum() + own.log_prior for own in evaluate_together(asked, base.resolution)]
    log_weights[~(possible & np.isfinite(log_weights))] = -np.inf
    pairs = zip(values.tolist(), log_weights.tolist(), strict=True)
    return [{"values": own, "log_weights": logs} for own, logs in pairs]


def _proposals(base: Baseline, seed: int, number: int) -> tuple[Float[np.ndarray, "draws estimated"], Weights]:
    """Draw one batch from the NAP, with log weights to which the penalized L has yet to be added."""
    problem, nap = base.problem, base.solution.nap
    assert nap is not None
    system, z = problem.system, np.random.default_rng([seed, number, 1]).normal(size=(_BATCH, len(nap.names)))
    normal = nap.mean + z @ np.linalg.cholesky(nap.covariance).T
    values, log_weights = np.empty_like(z), (z**2).sum(1) / 2
    with np.errstate(all="ignore"):
        for column, name in enumerate(nap.names):
            scale, prior = system.scales[system.index[name]], problem.priors.get(name)
            values[:, column] = scale.from_normal(normal[:, column])
            if scale.name == "nonnegative":
                log_weights[normal[:, column] < 0] = -np.inf
            if ends := prior_range(prior):
                log_weights[(values[:, column] < ends[0]) | (values[:, column] > ends[1])] = -np.inf
            if prior_is_on_natural_scale(system, name, prior):
                log_weights += np.log(scale.slope(values[:, column]))
    return values, log_weights


def smoothed(log_weights: Weights) -> tuple[Weights, float]:
    """Return the Pareto-smoothed weights, which sum to 1, and the Pareto shape k.

    The largest weights are replaced by the quantiles of a generalised Pareto distribution that is fitted to them.
    """
    weights, count = softmax(log_weights), len(log_weights)
    size = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    cut, *tail = np.argsort(weights, kind="stable")[-size - 1 :]
    excess = weights[tail] - weights[cut]
    if excess[-1] <= 1e-9 * weights[cut]:  # the NAP is exact, and the weights have no tail
        return weights, 0.0
    if not weights[cut]:
        return weights, np.inf
    shape, _, spread = genpareto.fit(excess / excess.mean(), 0.5, floc=0, scale=0.5)
    # The weak prior of Vehtari et al., worth ten draws, steadies the shape of a short tail.
    k = (size * shape + 5) / (size + 10)
    quantiles = genpareto.ppf((np.arange(size) + 0.5) / size, k, weights[cut], spread * excess.mean())
    weights[tail] = np.minimum(quantiles, weights.max())
    return weights / weights.sum(), float(k)


def _warnings(base: Baseline, k: float, reliable: bool, efficiency: float) -> list[str]:
    found = []
    if not reliable:
        found.append(
            f"Pareto k is {k:.2f}: the posterior has a heavier tail than the NAP, so neither the NAP's intervals nor "
            "these can be trusted. Use --method nuts, `profile` or `bootstrap`, or more --draws if k is under 0.7."
        )
    elif efficiency < _POOR_EFFICIENCY:
        found.append(f"Only {efficiency:.0%} of the draws count: the NAP is a poor fit. Use more --draws.")
    if bound := [name for name, status in base.solution.status.items() if status == "on bound"]:
        found.append(
            f"The NAP leaves out {', '.join(bound)}, on a bound, so this posterior holds it there. Profile it, or use "
            "--method nuts."
        )
    return found
