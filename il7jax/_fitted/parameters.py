"""Parameter values as users give them: `paper`, a fit, its posterior, a JSON file, a dict or a Series."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError
from il7jax._fit import catalogue
from il7jax._fit.problem import Problem, variant
from il7jax._fit.settings import Settings
from il7jax._fit.starts import checked_values
from il7jax._fitted.draws import PosteriorDraws, holds_draws, load_draws
from il7jax._fitted.edits.made_up import stand_in
from il7jax._fitted.loading import as_fit
from il7jax._fitted.result import Fit
from il7jax._il7.paper import paper_values
from il7jax._il7.trials import MOST_CYCLES
from il7jax._model.model import SAMPLING, Model
from il7jax._model.solvers import Solver
from il7jax._model.system import System
from il7jax._model.terms import with_occasions

Params: TypeAlias = str | PathLike | Fit | PosteriorDraws | Mapping[str, float] | pd.Series
Outcome = TypeVar("Outcome")


@dataclass(frozen=True, eq=False)
class Parameters:
    """A model with the parameter values that a user gave for it.

    Attributes:
        known: natural values, by name.
        source: where the values came from, in words.
        fit: the fit that they came from, if any. It has their covariance and the covariates' centres.
        blank: the names that were given NaN, which is how a fit's table shows a parameter that was not estimated.
        posterior: draws to use in place of the fit's NAP.
    """

    model: Model
    known: dict[str, float]
    source: str
    fit: Fit | None = None
    blank: tuple[str, ...] = ()
    posterior: PosteriorDraws | None = None

    @property
    def drawn(self) -> list[str]:
        """The parameters that `draws` can vary."""
        if self.posterior is not None:
            return list(self.posterior.draws.columns)
        return [] if self.fit is None else list(self.fit.covariance.index)

    @property
    def solver(self) -> Solver:
        """The solver that the fit was asked to use, or else the model's."""
        return self.settings().solver or self.model.solver

    @property
    def solver_level(self) -> int:
        """How often the fit's self-check refined the solver's steps."""
        return max(self.fit.numerics["solver_level"], 0) if self.fit else 0

    def settings(self, **options: Any) -> Settings:
        """Settings that inherit the fit's random effects, covariates, solver and method, changed by `options`."""
        fitted = self.fit._origin.settings if self.fit else Settings()
        nodes = SAMPLING if fitted.nodes == SAMPLING else None
        inherited = Settings(random=fitted.random, covariates=fitted.covariates, nodes=nodes, solver=fitted.solver)
        inherited = replace(inherited, method=fitted.method)
        return inherited.changed(**options)

    def problem(self, cohort: Cohort, measured: bool = True, **options: Any) -> Problem:
        """The model on a cohort, at these values. Compute from it through `using`, which guards missing values."""
        settings = self.settings(**options)
        terms = self.fit._origin.terms if self.fit and not options.get("covariates") else None
        settings = replace(settings, fix=self.known, default_priors=False)
        return Problem(self.model, cohort, settings, terms, measured=measured)

    def system(self) -> System:
        """The model without a cohort, with room for as many occasions as the IL-7 trials had cycles."""
        model = variant(self.model, self.settings())
        return System(model, with_occasions(model, self.fit._origin.terms if self.fit else (), MOST_CYCLES))

    def using(self, system: System, compute: Callable[[dict[str, float]], Outcome]) -> Outcome:
        """Return `compute(values)`, unless its arrays depend on a parameter that has no value.

        Such a parameter gets a stand-in value. `compute` then runs again with another stand-in, and an `InputError` is
        raised if the result changes.
        """
        values: dict[str, Any] = {parameter.name: parameter.start for parameter in system.parameters if parameter.fixed}
        values |= dict.fromkeys(name for name in self.blank if name in system.index)
        values |= checked_values(system, self.known)
        missing = [name for name in system.names if values.get(name) is None]
        absent = [name for name in missing if name not in self.blank]
        if absent and self.fit is None:
            raise InputError(f"There is no {', '.join(absent)} among {self.source}. Add a value for each.")
        values |= {name: stand_in(system, name, 0.3) for name in missing}
        outcome = compute(values)
        for name in missing:
            other = jax.tree.leaves(compute(values | {name: stand_in(system, name, 0.6)}))
            pairs = zip(jax.tree.leaves(outcome), other, strict=True)
            if not all(np.allclose(a, b, rtol=1e-9, atol=1e-9, equal_nan=True) for a, b in pairs):
                raise self._needs(name)
        return outcome

    def _needs(self, name: str) -> InputError:
        if self.fit is None:
            return InputError(f"This needs {name}, which is NaN among {self.source}. Give it a value.")
        return InputError(
            f"This needs {name}, which the fit did not estimate because its data say nothing about it. "
            f"Refit with --fix {name}=VALUE."
        )

    def draws(self, system: System, values: Mapping[str, float], count: int, rng: np.random.Generator) -> np.ndarray:
        """Working vectors [count, parameters] from the posterior or the NAP, or copies of `values` without either."""
        x: Float[np.ndarray, "draws parameters"] = np.tile(system.working(values), (count, 1))
        if self.fit is None or not self.drawn:
            return x
        # A value that was set in place of the fit's own is held.
        names = [name for name in self.drawn if self.known.get(name) == self.fit._values.get(name)]
        if self.posterior is not None:
            rows = np.resize(rng.permutation(len(self.posterior.draws)), count)
            for name in names:
                index = system.index[name]
                x[:, index] = system.scales[index].working(self.posterior.draws[name].to_numpy()[rows])
            return x
        places = [system.index[name] for name in names]
        scales = [system.scales[place] for place in places]
        slope = np.array([scale.slope(values[name]) for scale, name in zip(scales, names, strict=True)])
        root = np.linalg.cholesky(self.fit.covariance.loc[names, names].to_numpy() / np.outer(slope, slope))
        for place, scale, shift in zip(places, scales, root @ rng.normal(size=(len(names), count)), strict=True):
            x[:, place] = scale.working(scale.from_normal(scale.normal(x[0, place])[0] + shift))
        return x


def resolve(params: Params, model: str | Model | None, changes: Mapping[str, float] | None = None) -> Parameters:
    """The values that `--params` names, with the `changes` of `--set`. A fit brings its own model.

    A fit is refused if its model has changed since.
    """
    changes = {} if changes is None else dict(changes)
    if isinstance(params, pd.DataFrame):
        raise InputError('`params` takes one column of a table, such as fit.parameters["estimate"].')
    if isinstance(params, str | PathLike) and holds_draws(Path(params)):
        params = load_draws(Path(params), model)
    if isinstance(params, PosteriorDraws):
        source = "the fit's estimates, with draws from its exact posterior"
        return replace(resolve(params._fit, model, changes), source=source, posterior=params)
    if isinstance(params, pd.Series):
        params = params.to_dict()
    if isinstance(params, Fit) or (params != "paper" and isinstance(params, str | PathLike) and Path(params).is_dir()):
        fit = as_fit(params, model)
        chosen = catalogue.model(model) if model else fit._model
        if chosen.name != fit.model:
            raise InputError(f"The fit is of model '{fit.model}', not '{chosen.name}'. Leave out --model.")
        fit._refuse_changed(chosen)
        source = "the fit's estimates" if fit.converged else "the last values of a fit that DID NOT CONVERGE"
        return Parameters(chosen, fit._values | changes, source, fit)
    chosen = catalogue.model(model or "cycle")
    if isinstance(params, Mapping):
        known, source = dict(params), "the values given"
    elif params == "paper":
        known, source = paper_values(chosen.name), "the paper's estimates"
    else:
        known, source = _read_json(params), f"the values in {params}"
    blank = tuple(name for name, value in known.items() if pd.isna(value) is True and name not in changes)
    known = {name: value for name, value in known.items() if name not in blank}
    return Parameters(chosen, known | changes, source, blank=blank)


def _read_json(path: Any) -> dict[str, float]:
    cure = "Give --params `paper`, a saved fit's folder, or a JSON file of {name: value}."
    try:
        values = json.loads(Path(path).read_bytes())
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot read parameters from {path}: {getattr(error, 'strerror', error)}. {cure}") from error
    if not isinstance(values, dict) or not all(type(value) in (int, float) for value in values.values()):
        raise InputError(f"{path} does not hold names and numbers alone. {cure}")
    return values
