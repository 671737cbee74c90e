"""`fit`, and the step that turns its arguments into a `Problem`."""

from collections.abc import Mapping, Sequence
from typing import Any

from il7jax._fit.climb import Progress
from il7jax._fit.problem import Problem
from il7jax._fit.settings import Settings
from il7jax._fitted.data import Data
from il7jax._fitted.posing import new_problem
from il7jax._fitted.result import Fit, run
from il7jax._model.model import Model
from il7jax._model.priors import Prior
from il7jax._model.solvers import Solver


def fit(
    data: Data,
    model: str | Model = "cycle",
    *,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    start: Mapping[str, float] | None = None,
    priors: Mapping[str, Prior | None] | None = None,
    default_priors: bool | str = True,
    random: Sequence[str | Sequence[str]] | None = None,
    covariates: Sequence[str] | None = None,
    first_cycle: bool | None = None,
    from_first_injection: bool = False,
    where: str | None = None,
    nodes: int | str | None = None,
    method: str = "auto",
    solver: Solver | None = None,
    optimizer: str = "auto",
    tolerance: float = 1e-6,
    max_iterations: int = 200,
    sandwich: bool = False,
    derive: Mapping[str, str] | None = None,
    device: str = "auto",
    multistart: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Fit:
    """Fit a model by penalized maximum likelihood.

    Args:
        data: a cohort, a DataFrame or a file.
        model: a built-in model's name, `path/to/file.py:name`, or a `Model`.
        fix: parameters to hold fixed, with their values on the natural scale.
        free: parameters to estimate that are fixed by default.
        start: values to start from, on the natural scale.
        priors: priors by parameter name. A pair (mean, sd) is a normal prior, on the log scale for a rate or a sigma.
            The forms ("half-normal", sd), ("half-cauchy", scale) and ("uniform", low, high) are on the natural scale.
            None removes a prior.
        default_priors: whether the model's own priors apply. "paper" gives an IL-7 model the narrower priors of
            Jarne et al. (2017).
        random: the parameters with a random effect. Those in an inner tuple are correlated.
        covariates: covariate effects to add, such as "lambda~age" for an effect of age on lambda.
        first_cycle: True to use only each patient's first cycle, or False to use all. The default is the model's.
        from_first_injection: leave out screening values and untreated patients.
        where: keep the patients who meet a condition, such as "has_ki67 and age > 40".
        nodes: the number of quadrature nodes for each random effect. 1 gives the Laplace approximation, and "sampling"
            gives importance sampling. By default the fit adds nodes as it needs them.
        method: how to integrate out the random effects: "quadrature", "sampling", "laplace" or "focei". "auto" is
            quadrature up to three random effects, and sampling beyond. With "laplace" or "focei", the fit maximises
            that approximation to the likelihood.
        solver: "exponential", "adaptive", "stiff", or any diffrax solver. The default is the model's.
        optimizer: "rvs", "newton" or "lbfgs" to use that optimiser alone. "auto" uses the three in turn.
        tolerance: the relative distance to the maximum (RDM) at which to stop.
        max_iterations: the number of iterations after which to give up.
        sandwich: add the column `sandwich_sd`, a robust sd that stays valid if the model is wrong.
        derive: formulas to add to `Fit.derived`, by name, such as "log(2) / mu_q". See also `Fit.derive`.
        device: "auto", "cpu" or "gpu".
        multistart: fit from this many starts and keep the best. `Fit.optima` then lists the maxima that they led to.
        seed: the seed of the random starts of `multistart`.
        progress: a function to call after each iteration, with a named tuple of `iteration`, `penalized_loglik`, `rdm`
            and `method`. Its attribute `estimates` is a dict of the free parameters' values so far.

    Raises:
        InputError: for bad data, options or model.
        KeyboardInterrupt: on Ctrl-C. If the iterations had begun, the exception's `fit` attribute holds the fit so far.
    """
    options = {name: value for name, value in locals().items() if name in Settings.__dataclass_fields__}
    options["method"] = None if method == "auto" else method
    return run(build_problem(data, model, **options)[0], {}, progress, multistart, seed)


def build_problem(
    data: Data | Fit | None, model: str | Model | None, earlier: Fit | None = None, **options: Any
) -> tuple[Problem, dict[str, float]]:
    """The problem that these arguments of `fit` describe, and the starts that an earlier fit gives it.

    An earlier fit, as `data` or as `earlier`, supplies the data, the model and the options that are not given.
    """
    if isinstance(data, Fit):
        data, earlier = None, data
    return (new_problem(data, model, **options), {}) if earlier is None else earlier._next(data, model, **options)
