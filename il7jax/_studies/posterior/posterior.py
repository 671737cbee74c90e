"""`posterior`: draws from the exact posterior, to set beside its normal approximation (NAP)."""

from typing import Any

from il7jax._data.store import PathLike
from il7jax._errors import InputError, unknown, whole_number
from il7jax._fit.maximize import maximize
from il7jax._fitted.data import Data
from il7jax._fitted.derived import refuse_mistakes
from il7jax._fitted.driver import build_problem
from il7jax._fitted.result import Fit, fit_of
from il7jax._model.model import Model
from il7jax._studies.baseline import Posed, baseline_of
from il7jax._studies.posterior import importance, nuts
from il7jax._studies.posterior.result import Posterior
from il7jax._studies.running.runner import MOST_REFITS, Running

METHODS = ("importance", "nuts")
_FEWEST_DRAWS = 100


def posterior(
    data: Data | Fit,
    model: str | Model | None = None,
    *,
    method: str = "importance",
    draws: int = 2000,
    chains: int | None = None,
    warmup: int | None = None,
    target_acceptance: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Posterior:
    """Draw from the exact posterior of the population parameters, to set beside its normal approximation (NAP).

    A parameter without a prior gets one that is uniform on its natural scale. For a rate, the prior is uniform on the
    log scale instead.

    Args:
        data, model, workers, client, checkpoint, progress, options: as for `profile`.
        method: "importance" draws from the NAP, weighs each draw by the exact posterior, and resamples. "nuts" runs the
            No-U-Turn sampler, which does not need the NAP to be close, and also samples a parameter whose estimate is
            on a bound.
        draws: the number of draws to return, from all chains together.
        chains: the number of chains, for "nuts". The default is 4.
        warmup: the number of steps that tune each chain and are not kept, for "nuts". The default is 200.
        target_acceptance: the acceptance rate to which "nuts" tunes its step size. The default is 0.8, and a higher
            rate makes divergences rarer.
        seed: the same seed gives the same draws, wherever they are computed.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    count, seed = whole_number("--draws", draws, _FEWEST_DRAWS, MOST_REFITS), whole_number("--seed", seed, 0)
    tuning = {"chains": chains, "warmup": warmup, "target_acceptance": target_acceptance}
    tuning = {name: value for name, value in tuning.items() if value is not None}
    if tuning and method != "nuts":
        raise InputError(f"--{next(iter(tuning)).replace('_', '-')} is for --method nuts. Add that, or leave it out.")
    sampler = nuts.NutsOptions.checked(count, seed, **tuning) if method == "nuts" else None
    running, posed = Running(workers, client, checkpoint, progress), Posed(*build_problem(data, model, **options))
    refuse_mistakes(posed.problem.settings.derive, posed.problem.system)
    identity = posed.identity() | {"seed": seed} | ({"sampler": sampler} if sampler else {})
    with running.start("posterior", identity, unit="rounds" if sampler else "refits") as runner:
        solution = maximize(posed.problem, start=posed.start)
        base, fit = baseline_of(posed, solution), fit_of(posed.problem, solution)
        if not base.estimated():
            raise InputError("No parameter is estimated, so there is no posterior. Fix fewer.")
        if sampler is None:
            return importance.resample(base, fit, runner, count, seed)
        return nuts.sample(base, fit, runner, sampler, running.distributed)
