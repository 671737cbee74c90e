"""The command `regimen`."""

from contextlib import suppress
from typing import Annotated

from typer import Option

import il7jax
from il7jax._cli.app import command
from il7jax._cli.options import Texts, levels, listed, number, pairs
from il7jax._cli.output import Destination
from il7jax._cli.protocols import Given, Seed


@command
def regimen(
    given: Given,
    destination: Destination,
    dose: Annotated[list[str], Option(metavar="A,A,...", help="The amounts. The last one repeats.")],
    every: Annotated[float | None, Option(metavar="T", help="The time between doses.")] = None,
    count: Annotated[int | None, Option(metavar="N", help="How many doses.")] = None,
    times: Annotated[Texts, Option(metavar="T,T,...", help="The doses' times, in place of --every.")] = None,
    duration: Annotated[float | None, Option(metavar="T", help="Infuse each dose over this time.")] = None,
    steady: Annotated[bool, Option("--steady", help="Start at the steady state of the first dose.")] = False,
    compartment: Annotated[str | None, Option(metavar="CMT", help="The doses' compartment.")] = None,
    time_unit: Annotated[str | None, Option(metavar="UNIT", help="For counting cycles; the fit's by default.")] = None,
    since: Annotated[
        float | None, Option(metavar="T", help="Measure exposure from here; the last dose by default.")
    ] = None,
    until: Annotated[
        float | None, Option(metavar="T", help="The end; by default one interval after that dose.")
    ] = None,
    above: Annotated[Texts, Option(metavar="[OUTPUT=]V", help="Give the time spent above this level.")] = None,
    patients: Annotated[int | None, Option(metavar="N", help="Draw a population of so many.")] = None,
    covariate: Annotated[Texts, Option(metavar="COLUMN=V", help="The value of a column that the model reads.")] = None,
    level: Annotated[float, Option(metavar="P", help="The share of the patients in each band.")] = 0.9,
    seed: Seed = 0,
) -> None:
    """Simulate a schedule of doses, and give each patient's AUC, peak, trough and time above a level.

    Example: il7jax regimen --model oral-1 --params pk --dose 100 --every 12 --steady --patients 1000 --above 2
    """
    result = il7jax.regimen(
        dose=[number("--dose", amount) for amount in listed(dose) or ()],
        every=every,
        count=count,
        times=[number("--times", time) for time in listed(times) or ()] or None,
        duration=duration,
        steady=steady,
        compartment=int(compartment) if compartment and compartment.isdecimal() else compartment,
        time_unit=time_unit,
        since=since,
        until=until,
        above=levels("--above", above),
        patients=patients,
        covariates={name: _number_or_text(text) for name, text in pairs("--covariate", covariate).items()},
        level=level,
        seed=seed,
        **given.options(),
    )
    destination.deliver(result)


def _number_or_text(text: str) -> float | str:
    with suppress(ValueError):
        return float(text)
    return text
