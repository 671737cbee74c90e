"""The commands `check`, `fit`, `loglik` and `simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import il7jax
from il7jax._cli.app import command
from il7jax._cli.options import (
    AsJson,
    Changes,
    Device,
    Estimation,
    ModelName,
    Numerics,
    Overwrite,
    ParamsSource,
    Reading,
    Source,
    Texts,
    numbers,
    pairs,
)
from il7jax._cli.output import INTERRUPTED, NOT_CONVERGED, Destination, iterations, print_json, say, show, warn


@command
def check(
    source: Source,
    model: ModelName = None,
    plot: Annotated[str | None, Option(metavar="FILE", help="Draw the data, as PNG, SVG or PDF.")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Say how a table is read, and what in it looks like a mistake.

    Example: il7jax check visits.xlsx --plot data.png
    """
    from il7jax._results.files import save_figure
    from il7jax._results.sharing import refuse_rows_at

    refuse_rows_at(plot, "this figure")
    chosen = None if model is None else il7jax.model(model)
    found = il7jax.check(source.cohort(chosen), chosen, **source.selectors())
    warn(found.warnings)
    if as_json:
        print_json(found.to_dict())
    else:
        print(found)
    if plot is not None:
        save_figure(found.plot(), plot, overwrite)


@command
def fit(
    source: Source,
    estimation: Estimation,
    destination: Destination,
    model: ModelName = None,
    earlier: Annotated[
        str | None, Option("--from", metavar="FIT", help="Start from a saved fit, with its data and options.")
    ] = None,
    sandwich: Annotated[bool, Option("--sandwich", help="Add sandwich standard errors.")] = False,
    derive: Annotated[Texts, Option(metavar="NAME=FORMULA", help='Report a function: "t_half=log(2)/mu_q".')] = None,
    multistart: Annotated[int | None, Option(metavar="N", help="Try N starts, and keep the best.")] = None,
    seed: Annotated[int, Option(metavar="S", help="The same seed gives the same starts.")] = 0,
    with_data: Annotated[
        bool | None,
        Option("--with-data/--no-data", help="Save the rows, or only their hash. The default is as in the --from fit."),
    ] = None,
) -> None:
    """Fit a model, and give the estimates with sds and intervals, the plain and penalized log-likelihoods, and LCVa.

    Example: il7jax fit visits.csv --model cycle --fix window=7 --out run1
    """
    from il7jax._fit.solution import Interrupted
    from il7jax._fitted.posing import new_problem
    from il7jax._fitted.result import run
    from il7jax._fitted.verdict import name_of_objective
    from il7jax._results.sharing import folder_without_data, is_marked, refuse_rows_at

    if with_data and destination.out is not None:
        refuse_rows_at(Path(destination.out).resolve().parent, "a fit with its data")
    before = il7jax.load(earlier) if earlier else None
    chosen = before._model if before and model is None else il7jax.model(model or "cycle")
    reported = {"sandwich": sandwich or None, "derive": pairs("--derive", derive, "NAME=FORMULA")}
    options = estimation.options() | source.selectors() | reported
    rows = source.cohort(chosen, optional=before is not None)
    problem, start = (
        before._refitting(rows, chosen, **options) if before else (new_problem(rows, chosen, **options), {})
    )
    if with_data is None and destination.out is not None:
        with_data = not (is_marked(problem.cohort) or folder_without_data(destination.out))
        if not with_data:
            say("This fit is saved without its data, like the fit that it starts from or whose folder it goes to.")
    try:
        with iterations(name_of_objective(bool(problem.priors))) as progress:
            result = run(problem, start, progress, multistart, seed)
    except Interrupted as interruption:
        _deliver_unfinished(destination, interruption.fit, INTERRUPTED, data=with_data)
    else:
        if result.converged:
            destination.deliver(result, data=with_data)
        else:
            _deliver_unfinished(destination, result, NOT_CONVERGED, data=with_data)


def _deliver_unfinished(destination: Destination, result: Any, status: int, data: bool | None) -> None:
    from il7jax._fitted.unfinished import place_for_unfinished

    if destination.out is not None and (beside := place_for_unfinished(destination.out)) != destination.out:
        say(f"{destination.out} holds a finished result, which is kept. This unfinished fit goes to {beside}.")
        destination = replace(destination, out=beside, overwrite=False)
    destination.deliver(result, status, data=data)


@command
def loglik(
    source: Source,
    numerics: Numerics,
    params: ParamsSource,
    model: ModelName = None,
    changes: Changes = None,
    as_json: AsJson = False,
) -> None:
    """Compute the marginal log-likelihood at given parameter values, in total and for each patient.

    Example: il7jax loglik visits.csv --model cycle --params paper
    """
    from il7jax._fitted.parameters import resolve

    given = resolve(params, model)
    options = numerics.options() | source.selectors() | {"fix": numbers("--set", changes)}
    show(il7jax.loglik(source.cohort(given.model), given.model, given.fit or params, **options), as_json)


@command
def simulate(
    reading: Reading,
    seed: Annotated[int, Option(metavar="S", help="The same seed gives the same cohort.")],
    out: Annotated[str, Option(metavar="FILE", help="The CSV file to write.")],
    model: ModelName = None,
    params: ParamsSource = "paper",
    changes: Changes = None,
    patients: Annotated[int | None, Option(metavar="N", help="How many; the trials had 128.")] = None,
    design: Annotated[str | None, Option(metavar="TABLE", help="Use this table's times and doses.")] = None,
    device: Device = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Simulate a synthetic cohort, with the times and doses of the three IL-7 trials or of your own table.

    Example: il7jax simulate --patients 256 --seed 1 --out synthetic.csv
    """
    from il7jax._data.cohort import describe_counts
    from il7jax._data.store import write_csv
    from il7jax._fitted.parameters import resolve
    from il7jax._results.files import check_destination, new_path
    from il7jax._results.sharing import refuse_rows_at
    from il7jax._simulate.simulate import for_designs

    if design:
        refuse_rows_at(out, "a cohort on a table's design")
    check_destination(out, overwrite, folder=False)
    given = resolve(params, model)
    options: dict[str, Any] = {
        "seed": seed,
        "patients": patients,
        "fix": numbers("--set", changes),
        "device": device or "auto",
    }
    table = reading.read(design, for_designs(given.model)) if design else None
    cohort = il7jax.simulate(given.model, given.fit or params, design=table, **options)
    with new_path(out, overwrite, folder=False) as draft:
        write_csv(cohort.to_frame(), draft)
    warn(cohort.warnings)
    if as_json:
        print_json(cohort.counts | {"synthetic": True, "out": out})
    else:
        print(f"Wrote {out}: {describe_counts(cohort.counts, synthetic=True)}")
