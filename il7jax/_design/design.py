"""`design`: what a planned study will tell, and a schedule that tells more."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float

from il7jax._data.store import PathLike
from il7jax._design.exact import exact_informations
from il7jax._design.improvement import improve
from il7jax._design.limits import Windows, limits_of, schedule_of
from il7jax._design.linear import linear_information
from il7jax._design.plan import Plan, plan_of
from il7jax._design.precision import derived_table, natural_covariance, precision_table
from il7jax._design.result import METHODS, Design
from il7jax._errors import InputError, unknown, whole_number
from il7jax._fitted.data import Data, read
from il7jax._fitted.loading import as_fit
from il7jax._fitted.parameters import Params, resolve
from il7jax._fitted.result import Fit
from il7jax._model.captions import captions_of
from il7jax._model.model import Model
from il7jax._results.sharing import vetted
from il7jax._simulate.simulate import for_designs, simulate
from il7jax._studies.recover import null_values

_MOST_DRAWS, _MOST_AVERAGED = 200_000, 100
_ROUGH = 0.1  # a Monte Carlo error, as a share of an sd


def design(
    table: Data | None = None,
    model: str | Model | None = None,
    params: Params = "paper",
    method: str = "linear",
    *,
    sizes: Mapping[str, float] | None = None,
    patients: int | None = None,
    truth: Mapping[str, float] | None = None,
    null: Mapping[str, float] | None = None,
    power: float = 0.8,
    earlier: Fit | PathLike | None = None,
    draws: int = 2560,
    seed: int = 0,
    optimize: bool = False,
    target: str | Sequence[str] = (),
    windows: Windows = None,
    gap: float = 0.0,
    step: float | None = None,
    weekdays: bool = False,
    costs: Mapping[str, float] | None = None,
    budget: float | None = None,
    keep_sizes: bool = False,
    average: int = 0,
    starts: int = 4,
    **options: Any,
) -> Design:
    """Predict each parameter's sd in a planned study, and optionally search for a better schedule of visits.

    Args:
        table: the planned times, doses and covariates, like the `design` of `simulate`. The default is the IL-7 trials'
            design.
        model: the model, as for `simulate`.
        params: the parameter values that you expect, in any form that `simulate` takes.
        method: "linear" or "linear-full" for the reduced or the full information of the linearised model, or "exact"
            for that of the marginal likelihood.
        sizes: how many patients each id of the table stands for. The default is one.
        patients: the total number of patients. The arms keep their proportions.
        truth: values that replace those in `params`, such as the effect to detect.
        null: the value that means no effect, by parameter. The default is 0 for each parameter that can be 0.
        power: the power for which the column `patients_needed` is computed.
        earlier: a fit whose information adds to the design's.
        draws: how many patients the method "exact" simulates.
        seed: the same seed gives the same result.
        optimize: move the visits, and share the patients among the arms. The search uses the linearised model.
        target: the parameters whose sds the search should lower. By default it maximises the determinant of the
            information of all parameters (D-optimality).
        windows: a pair (earliest, latest) of times that applies to every visit, or a dict of such pairs whose keys are
            visit times in the table. The key None covers the visits that are not named. By default a visit may be at
            any time up to its arm's last visit.
        gap: the least time between two visits.
        step: make every visit time a multiple of this, such as 1 for whole days.
        weekdays: visits fall on whole days from Monday to Friday, where time 0 is a Monday.
        costs: the cost of a "patient", of a "visit" and of each output's assay, by name. With costs, the search may
            also add assays, and drop assays or visits.
        budget: the most that the study may cost. The default is what the table's own design costs.
        keep_sizes: leave the arms' proportions as they are.
        average: optimise on average over this many draws from the posterior of the fit in `params`, instead of at its
            estimates.
        starts: how many schedules the search starts from. The first is the table's, and the others have random times.
        options: the options of `fit` that shape the model or select rows. `fix` holds a parameter at a value. Priors
            count only if `priors` gives them, or with `default_priors=True`.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if not (isinstance(power, Real) and 0.05 < power < 1):
        raise InputError(f"--power must lie between 0.05 and 1; got {power}.")
    seed, draws = whole_number("--seed", seed, 0), whole_number("--draws", draws, 100, _MOST_DRAWS)
    searching = [target, windows, gap, step, weekdays, costs, budget, keep_sizes, average]
    if not optimize and any(searching):
        raise InputError("A target, windows, a gap, a step, costs and averaging are for a search. Add --optimize.")
    if table is None and (optimize or sizes):
        raise InputError("The trials' visits follow each patient's counts. Give a table with a patient for each arm.")
    given = resolve(params, model, {**(truth or {}), **(options.get("fix") or {})})
    if table is None:
        cohort = simulate(given.model, given.fit or given.known, seed=seed, fix=given.known)
    else:
        cohort = read(table, for_designs(given.model))
    earlier = None if earlier is None else as_fit(earlier)
    if earlier is not None and earlier.model == given.model.name:
        earlier._refuse_changed(given.model)
    plan = plan_of(given, cohort, sizes, earlier, options)
    if patients is not None:
        plan = replace(plan, sizes=plan.sizes * whole_number("--patients", patients, 1) / plan.sizes.sum())
    nulls, full = null_values(plan.problem, null or {}), method == "linear-full"

    @cache
    def informations(one: Plan) -> Float[np.ndarray, "sets free free"]:
        if method == "exact":
            return exact_informations(one, draws, seed, table is None)
        return linear_information(one, one.x, full)[None]

    first_plan, improvement = plan, None
    if optimize:
        first = schedule_of(plan)
        plan, improvement = improve(
            plan,
            first,
            limits_of(plan, first, windows, gap, step, weekdays, costs, budget, keep_sizes),
            target=[target] if isinstance(target, str) else list(target),
            average=whole_number("--average", average, 0, _MOST_AVERAGED),
            starts=whole_number("--starts", starts, 1),
            seed=seed,
            full=full,
            information=lambda one: informations(one)[0],
        )
    found = precision_table(plan, informations(plan), nulls, power)
    covariance = natural_covariance(plan, informations(plan)[0])
    if optimize:
        found.insert(2, "start_sd", precision_table(first_plan, informations(first_plan)[:1], {}, power)["sd"])
    uninformed = found.index[np.isinf(found["sd"])].tolist()
    censored = bool(cohort.observations["censor"].any())
    warnings = [*cohort.warnings, *map(vetted, _warnings(found, uninformed, method, censored))]
    source = given.source + "".join(f", with {name} = {value:g}" for name, value in (truth or {}).items())
    about = given.model.name, source, method, float(plan.sizes.sum()), power
    derived, captions = derived_table(plan, covariance), captions_of(plan.problem.system)
    return Design(found, derived, covariance, uninformed, *about, warnings, improvement, captions)


def _warnings(table: Any, uninformed: list[str], method: str, censored: bool) -> list[str]:
    found = []
    if uninformed:
        found.append(
            f"This design cannot determine {', '.join(uninformed)}. Add samples that depend on them, or hold some "
            "fixed with --fix."
        )
    if censored and method != "exact":
        found.append(
            "The linearised model ignores the table's detection limits, and so promises too much. Use --method exact."
        )
    if method == "exact" and len(rough := table.index[table["sd_error"] > _ROUGH * table["sd"]]):
        found.append(f"The sds of {', '.join(rough)} have a Monte Carlo error over 10%. Raise --draws.")
    return found
