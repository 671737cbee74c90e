"""The posterior by several chains of NUTS, started from the NAP and preconditioned by its covariance.

The chains advance in rounds of a few steps. Each round is a job of the study runner, so a run shows its progress, can
be interrupted and resumed, and can spread its chains over workers.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._data.findings import counted, some
from il7jax._errors import InputError, whole_number
from il7jax._fitted.density import inside_bounds, target_of, varying
from il7jax._fitted.draws import FIT_FOLDER
from il7jax._fitted.result import Fit
from il7jax._marginal.target import Target, TargetData
from il7jax._results.sharing import vetted
from il7jax._runtime.devices import Devices, host
from il7jax._runtime.kernels import plain_kernel
from il7jax._studies.baseline import Baseline
from il7jax._studies.posterior.chain import (
    MOST_DOUBLINGS,
    ChainState,
    Transition,
    new_tuner,
    transition,
    value_and_gradient,
)
from il7jax._studies.posterior.result import Posterior, summary_table
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import Runner

_ROUND = 25
_MOST_WARMUP = 100_000
_MOST_CHAINS = 1000
_MOST_WARMUP_IN_ALL = 10_000_000  # steps, all of which are kept in memory
_OFF_THE_BOUND = 0.3  # how far inside a bound the chains start, as a share of the parameter's typical size
_FIRST_STEP_SIZE = 0.3
_WORTH_OF_THE_NAP = 10  # the weight of the NAP's correlations during warm-up, in draws for each parameter
_HIGHEST_RHAT = 1.01
_FEWEST_EFFECTIVE = 100  # the fewest effective draws that are reliable, for each chain


class NutsOptions(NamedTuple):
    draws: int
    seed: int
    chains: int
    warmup: int
    target_acceptance: float

    @staticmethod
    def checked(
        draws: int, seed: int, chains: Any = 4, warmup: Any = 200, target_acceptance: Any = 0.8
    ) -> "NutsOptions":
        if find_spec("blackjax") is None:
            raise InputError('NUTS needs BlackJAX. Install it with `pip install ".[nuts]"` in a clone of il7jax.')
        if not (isinstance(target_acceptance, Real) and 0.5 <= float(target_acceptance) < 1):
            raise InputError(f"--target-acceptance must be from 0.5 to under 1; got {target_acceptance}.")
        chains = whole_number("--chains", chains, 2, min(draws // 10, _MOST_CHAINS))
        warmup = whole_number("--warmup", warmup, 2 * _ROUND, min(_MOST_WARMUP, _MOST_WARMUP_IN_ALL // chains))
        return NutsOptions(draws, seed, chains, warmup, float(target_acceptance))


@dataclass(frozen=True, eq=False, repr=False)
class NutsPosterior(Posterior):
    """A `Posterior` from the No-U-Turn sampler. Its `draws` hold one chain after another.

    Attributes:
        table: the columns of any `Posterior`, with each parameter's rank-normalised split `rhat` and its effective
            sample sizes `ess_bulk` and `ess_tail`.
        ess: the least of the effective sample sizes in `table`.
        steps: a row for each draw, with its `chain` and the sampler's statistics for that step.
        warmup: the number of steps that tuned each chain and were not kept.
    """

    steps: pd.DataFrame
    warmup: int

    @property
    def chains(self) -> int:
        return self.steps["chain"].nunique()

    @property
    def divergences(self) -> int:
        return int(self.steps["diverging"].sum())

    @property
    def rhat(self) -> float:
        """The highest R-hat of any parameter."""
        return float(self.table["rhat"].max(skipna=False))

    def to_arviz(self) -> Any:
        """Return the chains and the sampler's statistics for ArviZ."""

        def by_chain(table: pd.DataFrame) -> dict[str, Any]:
            return {str(name): column.to_numpy().reshape(self.chains, -1) for name, column in table.items()}

        return self._as_arviz(
            {"posterior": by_chain(self.draws), "sample_stats": by_chain(self.steps.drop(columns="chain"))}
        )

    def to_dict(self) -> dict[str, Any]:
        names = ("chains", "warmup", "ess", "rhat", "divergences", "reliable", "seed")
        summary = {name: getattr(self, name) for name in names}
        return self._record(method="nuts", draws=len(self.draws), **summary, parameters=self.table.to_dict("index"))

    def _heading(self) -> list[str]:
        verdict = "the chains agree" if self.reliable else "UNRELIABLE"
        figures = f"R-hat {self.rhat:.3f}, effective size {self.ess:.0f}, {counted(self.divergences, 'divergence')}"
        return self._headed(f"Posterior of model {self.about.model} by NUTS: {verdict} ({figures})")

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        shown = super()._tables()[""].drop(columns=["NAP 2.5%", "NAP 97.5%"]).round({"ess_bulk": 0, "ess_tail": 0})
        return {"": shown.rename(columns={"rhat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"})}

    def _notes(self) -> list[str]:
        each = len(self.draws) // self.chains
        return [f"{self.chains} chains of {each} draws, each after {self.warmup} steps of warm-up. Seed {self.seed}."]

    def _to_share(self) -> Self:
        return replace(super()._to_share(), _fit=self._fit._to_share())

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        self._fit.save(folder / FIT_FOLDER)


@dataclass(frozen=True, eq=False)
class Chains:
    """The context that every round of sampling needs. It is sent to workers, and each builds the target again."""

    base: Baseline
    options: NutsOptions

    def __getstate__(self) -> dict[str, Any]:
        return {"base": self.base, "options": self.options}

    @cached_property
    def names(self) -> list[str]:
        return varying(self.base.problem, self.base.solution.status)

    @cached_property
    def target(self) -> tuple[Target, TargetData]:
        base = self.base
        return target_of(base.problem, self.names, base.solution.values, base.resolution, base.evaluation)

    @cached_property
    def approximation(self) -> tuple[Float[np.ndarray, " estimated"], Float[np.ndarray, "estimated estimated"]]:
        """The NAP's mean and covariance in the sampler's coordinates.

        A parameter that the NAP leaves out, such as one on a bound, starts with an sd of 1.
        """
        (target, data), solution, system = self.target, self.base.solution, self.base.problem.system
        centre, covariance = inside_bounds(self.base.problem, target, data.x, _OFF_THE_BOUND), np.eye(len(self.names))
        assert solution.nap is not None
        numbers = [self.names.index(name) for name in solution.nap.names]
        slopes = np.array(
            [system.scales[system.index[name]].slope(solution.values[name]) for name in solution.nap.names]
        )
        slopes /= [np.exp(target.coordinates[number].log_slope(centre[number])) for number in numbers]
        # Next to a bound, a logarithm's sd by the delta method is far too large.
        bounded = [target.coordinates[number].scale != "plain" for number in numbers]
        slopes /= np.where(bounded, np.maximum(slopes * np.sqrt(np.diag(solution.nap.covariance)), 1.0), 1.0)
        covariance[np.ix_(numbers, numbers)] = solution.nap.covariance * np.outer(slopes, slopes)
        return centre, covariance

    @property
    def devices(self) -> Devices:
        return self.base.problem.packed.devices.first()

    def first_state(self, chain: int) -> ChainState:
        """Start a chain at a draw from the NAP, pulled towards the centre until its log density is finite."""
        (target, data), (centre, covariance) = self.target, self.approximation
        offset = np.linalg.cholesky(covariance) @ np.random.default_rng([self.options.seed, chain]).normal(
            size=len(centre)
        )
        for share in (1.0, 0.5, 0.25, 0.1, 0.0):
            position = centre + share * offset
            value, gradient = jax.device_get(plain_kernel(value_and_gradient, target, self.devices)(position, data))
            if np.isfinite(value):
                return ChainState(position, value, gradient, covariance, new_tuner(_FIRST_STEP_SIZE))
        raise InputError("The posterior has no density just inside the fit's bounds. Fix the parameter that is on one.")

    def advance(self, chain: int, saved: list | None, first: int, last: int) -> Record:
        """Take the steps numbered from `first` up to `last`. A state is saved as plain lists."""
        (target, data), options = self.target, self.options
        state = self.first_state(chain) if saved is None else _restored(saved)
        step, positions, steps = plain_kernel(transition, target, self.devices), [], []
        for number in range(first, last):
            seeds = np.random.SeedSequence([options.seed, chain, number + 1]).generate_state(2)
            tuning, acceptance = np.bool_(number < options.warmup), np.float64(options.target_acceptance)
            state, found = jax.device_get(step(state, seeds, tuning, acceptance, data))
            positions.append(state.position.tolist())
            steps.append([float(part) for part in found])
        return {"state": _saved(state), "positions": positions, "steps": steps}


def _saved(state: ChainState) -> list:
    return [np.asarray(part).tolist() for part in state]


def _restored(saved: list) -> ChainState:
    *arrays, tuner = (np.array(part) for part in saved)
    return ChainState(*arrays, tuple(tuner))  # type: ignore[call-arg, arg-type]


def run_round(chains: Chains, states: list[tuple[int, list | None]], first: int, last: int) -> Record:
    """Advance these chains, side by side if there are cores for that."""
    _ = chains.approximation  # Fill the cache here, so that the threads do not each compute it.
    return {"chains": chains.devices.map(lambda pair: chains.advance(*pair, first, last), states)}


def sample(base: Baseline, fit: Fit, runner: Runner, options: NutsOptions, distributed: bool) -> NutsPosterior:
    chains, numbers = Chains(base, options), list(range(options.chains))
    kept, retune = -(-options.draws // options.chains), options.warmup * 5 // 8
    edges = sorted({*range(0, options.warmup + kept, _ROUND), retune, options.warmup + kept})
    groups = [[number] for number in numbers] if distributed else [numbers]
    runner.expect(len(groups) * (len(edges) - 1))
    states: list[Any] = [None] * options.chains
    positions: list[list] = [[] for _ in numbers]
    steps: list[list] = [[] for _ in numbers]
    for first, last in zip(edges, edges[1:], strict=False):
        if first == retune:
            states = _retuned(states, np.array(positions)[:, retune // 5 :])
        jobs = [([(number, states[number]) for number in group], first, last) for group in groups]
        found = [record for result in runner.map(run_round, chains, jobs) for record in result["chains"]]
        for number, record in enumerate(found):
            states[number] = record["state"]
            positions[number] += record["positions"]
            steps[number] += record["steps"]
    return _result(chains, fit, np.array(positions)[:, options.warmup :], np.array(steps)[:, options.warmup :])


def _retuned(states: list, positions: Float[np.ndarray, "chains draws estimated"]) -> list:
    """Give every chain a new covariance, estimated from all the chains' draws so far.

    This matters where the NAP is poor or left a parameter out. So few draws give sds better than they give
    correlations, so the correlations stay closer to the NAP's.
    """
    draws, first = positions.reshape(-1, positions.shape[-1]), _restored(states[0])
    guess = np.sqrt(np.diag(first.covariance))
    found = np.atleast_2d(np.cov(draws.T)) + 1e-3 * first.covariance
    sds = np.sqrt(np.diag(found))
    weight = len(draws) / (len(draws) + _WORTH_OF_THE_NAP * len(sds))
    correlations = weight * found / np.outer(sds, sds) + (1 - weight) * first.covariance / np.outer(guess, guess)
    changes = {"covariance": correlations * np.outer(sds, sds), "tuner": new_tuner(_FIRST_STEP_SIZE)}
    return [_saved(_restored(state)._replace(**changes)) for state in states]


def _result(
    chains: Chains, fit: Fit, positions: Float[np.ndarray, "chains draws estimated"], steps: np.ndarray
) -> NutsPosterior:
    from blackjax import diagnostics

    base, options, coordinates = chains.base, chains.options, chains.target[0].coordinates
    columns = zip(chains.names, coordinates, positions.reshape(-1, len(coordinates)).T, strict=True)
    draws = pd.DataFrame({name: coordinate.natural(column) for name, coordinate, column in columns})
    table = summary_table(base, draws)
    with jax.enable_x64(True), jax.default_device(host().members[0]):
        for name in ("rhat", "ess_bulk", "ess_tail"):
            found = jax.jit(getattr(diagnostics, name))(positions)
            table.insert(len(table.columns) - 1, name, np.ravel(found))
    recorded = pd.DataFrame(steps.reshape(len(draws), -1), columns=Transition._fields)
    recorded = recorded.astype({"diverging": bool, "n_steps": int, "tree_depth": int})
    recorded.insert(0, "chain", np.repeat(np.arange(options.chains), positions.shape[1]))
    doubts = _doubts(table, recorded, options)
    # The base fit's warnings about estimates on a bound do not apply, since the sampler moves those parameters too.
    warnings = [*map(vetted, doubts + _slow(recorded)), *(text for text in base.warnings if "on its bound" not in text)]
    return NutsPosterior(
        about=base.about(),
        table=table,
        converged=True,
        warnings=warnings,
        draws=draws,
        reliable=not doubts,
        _fit=fit,
        ess=float(table[["ess_bulk", "ess_tail"]].to_numpy().min()),
        seed=options.seed,
        steps=recorded,
        warmup=options.warmup,
    )


def _doubts(table: pd.DataFrame, steps: pd.DataFrame, options: NutsOptions) -> list[str]:
    """Warn of diagnostics that fail the limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""
    found, fewest = [], _FEWEST_EFFECTIVE * options.chains
    if len(apart := table.index[~(table["rhat"] <= _HIGHEST_RHAT)]):
        found.append(
            f"The chains disagree on {some(apart)}: R-hat is over {_HIGHEST_RHAT}. Use more --draws and --warmup."
        )
    if len(few := table.index[~(table[["ess_bulk", "ess_tail"]] >= fewest).all(axis=1)]):
        found.append(f"There are under {fewest} effective draws of {some(few)}. Use more --draws.")
    if diverged := int(steps["diverging"].sum()):
        found.append(
            f"{counted(diverged, 'step')} diverged, so the chains may have missed part of the posterior. Raise "
            "--target-acceptance, or give a weakly informed parameter a prior."
        )
    return found


def _slow(steps: pd.DataFrame) -> list[str]:
    share = (steps["tree_depth"] >= MOST_DOUBLINGS).mean()
    slow = f"{share:.0%} of the steps reached the longest path allowed. The posterior may be improper: add priors."
    return [slow] if share > 0.05 else []
