"""Every figure of a fit, with what a reader needs to be told about it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from il7jax._diagnostics import plots
from il7jax._diagnostics.diagnose import Diagnosis
from il7jax._diagnostics.plots.patients import PAGE, baseline_covariates, sample_of_patients
from il7jax._diagnostics.treatment import is_il7
from il7jax._fitted.result import Fit
from il7jax._model.priors import normal_priors

CHECKS = "Does the model fit?"
PATIENTS = "The patients"
ESTIMATES = "What the estimates rest on"
NUMERICS = "Numerical details"
EFFECTS = "Estimates"
_COVARIATES_TO_A_PAGE, _MOST_COVARIATES = 3, 12


class FigurePlan(NamedTuple):
    """A figure not yet drawn. `name` is its file name; `draw` raises InputError if the fit lacks what it needs."""

    section: str
    name: str
    title: str
    caption: str
    draw: Callable[[], Any]


def plans(fit: Fit, found: Diagnosis | None, patients: int) -> Iterator[FigurePlan]:
    if found is not None:
        yield from _checks(found) if found._case.outputs else ()
        yield from _events(found) if found.survival is not None else ()
        yield from _individuals(found, patients)
    yield from _effects(fit) if fit.shrinkage else ()
    yield from _estimates(fit)


def _checks(found: Diagnosis) -> Iterator[FigurePlan]:
    yield FigurePlan(
        CHECKS,
        "predictive-check",
        "Visual predictive check",
        "The black points are percentiles of the measured values, and the bands are where the model expects them. "
        "Under a good model about 19 in 20 points lie in their band. Each value is forecast from the patient's earlier "
        "values and doses, so the comparison is fair even if the doses depended on earlier values.",
        partial(plots.predictive_check, found),
    )
    yield FigurePlan(
        CHECKS,
        "quantile-residuals",
        "Quantile residuals",
        "How far each value lies from its forecast, in standard deviations. The red means should stay near zero.",
        partial(plots.residuals, found),
    )
    yield FigurePlan(
        CHECKS,
        "quantiles",
        "Distribution of the quantile residuals",
        "The points should follow the line. Ends that bend away show outliers, or errors on the wrong scale.",
        partial(plots.quantiles, found),
    )
    yield FigurePlan(
        CHECKS,
        "observed-predicted",
        "Observed against predicted",
        "The population prediction is that of the typical patient on the same doses. If the doses depended on earlier "
        "values, it is biased even under the true model. Censored values are left out.",
        partial(plots.observed_predicted, found),
    )
    yield FigurePlan(
        CHECKS,
        "weighted-residuals",
        "Weighted residuals",
        "The distance from the patient's own fit, in sds of the error. That fit follows the values, so these scatter "
        "less than a standard normal does. Censored values are left out.",
        partial(plots.residuals, found, "weighted"),
    )
    if found.classic is not None:
        caption = "New patients are given the same doses. This is biased if a dose depended on a measured value."
        yield FigurePlan(
            CHECKS, "classic-check", "Classic predictive check", caption, partial(plots.predictive_check, found, True)
        )
        yield FigurePlan(CHECKS, "npde", "NPDE", caption, partial(plots.residuals, found, "npde"))


def _events(found: Diagnosis) -> Iterator[FigurePlan]:
    yield FigurePlan(
        CHECKS,
        "survival",
        "Time to the event",
        "The share of patients who have not had the event. The model's curve follows each patient's own earlier values "
        "and doses. Under a good model the Kaplan-Meier curve stays inside the band at most times.",
        partial(plots.survival, found),
    )


def _individuals(found: Diagnosis, count: int) -> Iterator[FigurePlan]:
    cohort = found._case.problem.cohort
    for output in found._case.outputs:
        everyone = found.table.loc[found.table["output"] == output, "id"].nunique()
        chosen = sample_of_patients(cohort, output, count, found.seed)
        who = f"{len(chosen)} of {everyone} patients, chosen at random" if count < everyone else "All patients"
        for first in range(0, len(chosen), PAGE):
            yield FigurePlan(
                PATIENTS,
                f"individuals-{output}-{first // PAGE + 1}",
                f"Individual fits of {found._case.captions.long(output)}{', continued' if first else ''}",
                f"{who}. The bands take the population's parameters as known.",
                partial(plots.individuals, found, output, chosen[first : first + PAGE], seed=found.seed),
            )


def _effects(fit: Fit) -> Iterator[FigurePlan]:
    yield FigurePlan(
        PATIENTS,
        "random-effects",
        "Random effects",
        "A random effect is how far a patient's own value lies from the typical one, and its mode is its likeliest "
        "value. Shrinkage is how much less the modes vary than the patients really do. Above about 30%, figures of the "
        "modes can hide a real pattern or show a false one.",
        partial(plots.random_effects, fit),
    )
    names = [] if fit._origin.cohort is None else list(baseline_covariates(fit.cohort))
    cut = f" These are the first {_MOST_COVARIATES} of {len(names)} covariates." * (len(names) > _MOST_COVARIATES)
    for first in range(0, min(len(names), _MOST_COVARIATES), _COVARIATES_TO_A_PAGE):
        yield FigurePlan(
            PATIENTS,
            f"covariates-{first // _COVARIATES_TO_A_PAGE + 1}",
            f"Random effects against covariates{', continued' if first else ''}",
            f"Each patient's mode against their first value. A trend suggests a covariate for the model.{cut}",
            partial(plots.covariates, fit, names[first : first + _COVARIATES_TO_A_PAGE]),
        )


def _estimates(fit: Fit) -> Iterator[FigurePlan]:
    if fit._origin.model is not None and is_il7(fit._model):
        yield FigurePlan(
            EFFECTS,
            "treatment-effect",
            "Treatment effect over time",
            "The typical patient's rates during and after a cycle of three injections, as multiples of the untreated "
            "rates. Any feedback is left out. Bands are 95% intervals. The loss rate changes alike in every cycle.",
            partial(plots.treatment_effect, fit),
        )
    if normal_priors(fit._origin.priors):
        yield FigurePlan(
            ESTIMATES,
            "prior-posterior",
            "Prior and posterior",
            "The prior is what was assumed before the data, and the posterior is what is known after them. If the two "
            "are equally wide, the data added little. If they lie far apart, the prior is pulling the estimate.",
            partial(plots.prior_posterior, fit),
        )
    yield FigurePlan(
        ESTIMATES,
        "correlations",
        "Correlations of the estimates",
        "Near 1 or -1, the data settle a combination of two parameters far better than either one.",
        partial(plots.correlations, fit),
    )
    yield FigurePlan(
        ESTIMATES,
        "influence",
        "Influence of single patients",
        "About how far each estimate would move if the patient were left out, in its own sds. The number beside a "
        "patient is the largest move of any combination of the estimates.",
        partial(plots.influence, fit),
    )
    yield FigurePlan(
        NUMERICS,
        "convergence",
        "The optimiser's path",
        "The fit stops when the relative distance to the maximum (RDM) is under the tolerance. The likelihood may "
        "jump where the fit changed to a more accurate way of computing it.",
        partial(plots.convergence, fit),
    )
