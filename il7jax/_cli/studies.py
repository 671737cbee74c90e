"""The commands that refit many times, such as `profile`, `compare` and `bootstrap`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import il7jax
from il7jax._cli.app import command
from il7jax._cli.options import Changes, Estimation, ModelName, Source, Texts, listed, number, numbers
from il7jax._cli.output import INTERRUPTED, NOT_CONVERGED, Destination, say
from il7jax._errors import InputError

Earlier = Annotated[str | None, Option("--from", metavar="FIT", help="Use a saved fit's data, model and options.")]
Seed = Annotated[int, Option(metavar="S", help="The same seed gives the same result, with any number of workers.")]
Replicates = Annotated[int, Option(metavar="N", help="How many refits.")]
Strata = Annotated[
    Texts,
    Option(
        metavar="NAME,NAME",
        help="Keep the numbers in these groups: covariates, first_dose, has_<output>, or none. "
        "The IL-7 models' default is first_dose,has_ki67.",
    ),
]
_MOST_IN_A_RANGE = 10_000


@dataclass(frozen=True)
class Resumable(Destination):
    """Where a study goes. Until the result is saved in DIR, its finished refits are kept in DIR.partial."""

    def run(self, study: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        from il7jax._studies.running.journal import discard

        kept = None if self.out is None else f"{Path(self.out).resolve()}.partial"
        try:
            result = study(*arguments, checkpoint=kept, **options)
        except KeyboardInterrupt:
            resumed = f"The finished refits are in {kept}, and the same command carries on from them."
            say(f"Interrupted. {resumed if kept else 'With --out DIR, a run keeps its refits and can be resumed.'}")
            raise Exit(INTERRUPTED) from None
        except InputError:
            if kept is not None:
                discard(kept, only_if_empty=True)
            raise
        self.deliver(result)
        if kept is not None:
            discard(kept)
        if not result.converged:
            raise Exit(NOT_CONVERGED)


@dataclass(frozen=True)
class Refits(Resumable):
    """The options that say where refits run."""

    workers: Annotated[int | None, Option(metavar="N", help="Run the refits in so many local processes.")] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run them on this Dask cluster.")] = None

    def run(self, study: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        super().run(study, *arguments, workers=self.workers, client=self.scheduler, **options)


def _given(source: Source, estimation: Estimation, model: str | None, earlier: str | None) -> dict[str, Any]:
    """The arguments that say what to fit. DATA beside --from replaces that fit's rows."""
    before = il7jax.load(earlier) if earlier else None
    chosen = before._model if before and model is None else il7jax.model(model or "cycle")
    cohort = source.cohort(chosen, optional=before is not None)
    options = estimation.options() | source.selectors() | {"model": chosen}
    if cohort is None:
        return options | {"data": before}
    return options | {"data": cohort} | ({"earlier": before} if before else {})


def _values(name: str, text: str) -> list[float]:
    """Parse the values of --over: a list V,V,..., or a range START:STOP:STEP that includes STOP."""
    option = f"--over {name}"
    if ":" not in text:
        return [number(option, part) for part in text.split(",")]
    parts = [number(option, part) for part in text.split(":")]
    if len(parts) != 3 or not parts[2] or not 0 <= (parts[1] - parts[0]) / parts[2] <= _MOST_IN_A_RANGE:
        raise InputError(
            f"{option} takes START:STOP:STEP, with at most {_MOST_IN_A_RANGE} steps from START to STOP; got '{text}'."
        )
    start, stop, step = parts
    # Rounding keeps 0.1 + 2 * 0.1 from showing as 0.30000000000000004.
    steps = [float(f"{start + k * step:.12g}") for k in range(int((stop - start) / step + 1e-9) + 1)]
    return [0.0 if abs(value) < 1e-9 * abs(step) else value for value in steps] + [stop]


@command
def profile(
    source: Source,
    estimation: Estimation,
    refits: Refits,
    over: Annotated[
        list[str],
        Option(metavar="N[=V,V,...]", help="What to sweep: N=V,V,..., N=START:STOP:STEP, or N alone. Two make a grid."),
    ],
    model: ModelName = None,
    earlier: Earlier = None,
    confirm_all: Annotated[
        bool, Option("--confirm-all", help="Take the exact Hessian and the self-check at every point.")
    ] = False,
) -> None:
    """Profile the penalized likelihood: its maximum and 95% interval in one parameter, or a region in two.

    Example: il7jax profile visits.csv --over window=4:10:1 --out window
    """
    asked: dict[str, list[float] | None] = {}
    for text in over:
        name, equals, values = (part.strip() for part in text.partition("="))
        if name in asked:
            raise InputError(f"--over names '{name}' twice. Give all its values at once.")
        asked[name] = _values(name, values) if equals else None
    refits.run(il7jax.profile, **_given(source, estimation, model, earlier), over=asked, confirm_all=confirm_all)


@command
def compare(
    source: Source,
    estimation: Estimation,
    refits: Refits,
    models: Annotated[Texts, Option("--model", metavar="M,M", help="The models to fit. It may be repeated.")] = None,
    earlier: Annotated[
        Texts,
        Option("--from", metavar="FIT", help="Saved fits to compare; or one, whose data the models are fitted to."),
    ] = None,
    simulate: Annotated[
        int | None, Option(metavar="N", help="Test nested models on N cohorts simulated under the smaller one.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Compare models on the same rows: L, penalized L, AIC, BIC, LCVa, and tests between nested ones.

    Example: il7jax compare visits.csv --model basic,three-beta --where has_ki67
    """
    names, folders = listed(models), earlier or []
    if names and len(folders) <= 1:
        given = _given(source, estimation, names[0], next(iter(folders), None))
        refits.run(il7jax.compare, **given | {"model": names}, simulate=simulate, seed=seed)
    elif names or source.data or source.example or not folders:
        raise InputError("Give DATA with --model M,M, or saved fits with --from FIT --from FIT.")
    else:
        fits = {folder: il7jax.load(folder) for folder in folders}
        refits.run(il7jax.compare, fits, simulate=simulate, seed=seed, **estimation.options(), **source.selectors())


@command
def search_covariates(
    source: Source,
    estimation: Estimation,
    refits: Resumable,
    model: ModelName = None,
    earlier: Earlier = None,
    candidate: Annotated[
        Texts, Option(metavar="N~COLUMN", help="One to try. By default each column, on each random effect.")
    ] = None,
    level: Annotated[float | None, Option(metavar="P", help="Select by tests at this level, and not by BIC.")] = None,
) -> None:
    """Screen covariates by score tests from one fit, and confirm them stepwise.

    Example: il7jax search-covariates visits.csv --candidate lambda~age --candidate rho~sex
    """
    refits.run(
        il7jax.search_covariates, **_given(source, estimation, model, earlier), candidates=candidate, level=level
    )


@command
def crossval(
    source: Source,
    estimation: Estimation,
    refits: Refits,
    model: ModelName = None,
    earlier: Earlier = None,
    folds: Annotated[int | None, Option(metavar="K", help="By default each patient is left out in turn.")] = None,
    strata: Strata = None,
    seed: Seed = 0,
) -> None:
    """Cross-validate over patients by refitting, and compare the result with its approximation, LCVa.

    Example: il7jax crossval visits.csv --folds 10 --out folds
    """
    given = _given(source, estimation, model, earlier)
    refits.run(il7jax.crossval, **given, folds=folds, strata=listed(strata), seed=seed)


@command
def bootstrap(
    source: Source,
    estimation: Estimation,
    refits: Refits,
    model: ModelName = None,
    earlier: Earlier = None,
    replicates: Replicates = 200,
    strata: Strata = None,
    seed: Seed = 0,
) -> None:
    """Resample patients and refit, for percentile intervals.

    Example: il7jax bootstrap --from run1 --replicates 1000 --workers 4 --out run1/bootstrap
    """
    given = _given(source, estimation, model, earlier)
    refits.run(il7jax.bootstrap, **given, replicates=replicates, strata=listed(strata), seed=seed)


@command
def recover(
    source: Source,
    estimation: Estimation,
    refits: Refits,
    model: ModelName = None,
    earlier: Earlier = None,
    params: Annotated[
        str | None, Option(metavar="P", help="The truth: paper (the default), a fit's folder or a JSON file.")
    ] = None,
    changes: Changes = None,
    patients: Annotated[Texts, Option(metavar="N,N", help="Trial sizes. The default is the design's.")] = None,
    null: Annotated[Texts, Option(metavar="N=V", help="The value that means no effect, if it is not 0.")] = None,
    replicates: Replicates = 100,
    seed: Seed = 0,
) -> None:
    """Simulate and refit many cohorts, to measure bias, RMSE, coverage and power.

    The cohorts have the times and doses of DATA, or else those of the IL-7 trials.

    Example: il7jax recover --set beta_cycle=-0.05 --patients 64,128 --replicates 300 --out power
    """
    from il7jax._fitted.parameters import resolve

    sizes = [number("--patients", text) for text in listed(patients) or ()]
    before = il7jax.load(earlier, model) if earlier else None
    chosen = resolve(params or before or "paper", model).model
    design = source.cohort(chosen, optional=True)
    options = estimation.options() | source.selectors() | {"earlier": before, "replicates": replicates, "seed": seed}
    options |= {"params": params, "truth": numbers("--set", changes), "null": numbers("--null", null)}
    whole = [int(size) if size.is_integer() else size for size in sizes]
    refits.run(il7jax.recover, design or before, chosen, patients=whole, **options)


@command
def posterior(
    source: Source,
    estimation: Estimation,
    refits: Refits,
    model: ModelName = None,
    earlier: Earlier = None,
    method: Annotated[str, Option(metavar="importance|nuts", help="How to draw.")] = "importance",
    draws: Annotated[int, Option(metavar="N", help="How many, from all chains together.")] = 2000,
    chains: Annotated[int | None, Option(metavar="N", help="For nuts; 4 by default.")] = None,
    warmup: Annotated[int | None, Option(metavar="N", help="Each chain's tuning steps; 200 by default.")] = None,
    target_acceptance: Annotated[float | None, Option(metavar="P", help="For nuts; 0.8 by default.")] = None,
    seed: Seed = 0,
) -> None:
    """Draw from the exact posterior, by importance resampling from the normal approximation or by NUTS.

    Example: il7jax posterior --from run1 --method nuts --out run1/posterior
    """
    sampler = {"method": method, "chains": chains, "warmup": warmup, "target_acceptance": target_acceptance}
    refits.run(il7jax.posterior, **_given(source, estimation, model, earlier), **sampler, draws=draws, seed=seed)
