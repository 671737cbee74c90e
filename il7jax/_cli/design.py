"""The command `design`."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

import il7jax
from il7jax._cli.app import command
from il7jax._cli.options import (
    Changes,
    Device,
    ModelName,
    PaperPriors,
    ParamsSource,
    Reading,
    Texts,
    listed,
    number,
    numbers,
    priors,
)
from il7jax._cli.output import Destination
from il7jax._errors import InputError


@dataclass(frozen=True)
class Search:
    """The options of `--optimize`: what it aims at, and the limits that it must respect."""

    optimize: Annotated[bool, Option("--optimize", help="Move the visits, and share the patients among arms.")] = False
    target: Annotated[Texts, Option(metavar="N,N", help="The parameters whose sds to lower; all by default.")] = None
    window: Annotated[Texts, Option(metavar="[T=]FROM:TO", help="Where every visit, or the one at T, may go.")] = None
    gap: Annotated[float, Option(metavar="T", help="The least time between two visits.")] = 0.0
    step: Annotated[float | None, Option(metavar="T", help="Times are multiples of this: 1 for whole days.")] = None
    weekdays: Annotated[bool, Option("--weekdays", help="No visit at a weekend. Time 0 is a Monday.")] = False
    cost: Annotated[Texts, Option(metavar="WHAT=V", help="The cost of a patient, a visit or an output.")] = None
    budget: Annotated[float | None, Option(metavar="V", help="By default, what the table's design costs.")] = None
    keep_sizes: Annotated[bool, Option("--keep-sizes", help="Leave the arms' proportions as they are.")] = False
    average: Annotated[int, Option(metavar="N", help="Optimise over N draws from the fit's posterior.")] = 0
    starts: Annotated[int, Option(metavar="N", help="How many schedules to start from.")] = 4

    def options(self) -> dict[str, Any]:
        found = {name: getattr(self, name) for name in Search.__annotations__}
        windows, costs = dict(map(_window, found.pop("window") or ())), numbers("--cost", found.pop("cost"))
        return found | {"target": listed(self.target) or (), "windows": windows or None, "costs": costs or None}


def _window(text: str) -> tuple[float | None, tuple[float, ...]]:
    time, _, span = text.rpartition("=")
    if span.count(":") != 1:
        raise InputError(f"--window takes FROM:TO, or T=FROM:TO for the visit at time T; got '{text}'.")
    return number("--window", time) if time else None, tuple(number("--window", end) for end in span.split(":"))


@command
def design(
    reading: Reading,
    search: Search,
    destination: Destination,
    table: Annotated[str | None, Argument(metavar="[TABLE]", help="Times and doses; or else the IL-7 trials'.")] = None,
    model: ModelName = None,
    params: ParamsSource = "paper",
    changes: Changes = None,
    method: Annotated[str, Option(metavar="M", help="linear, linear-full or exact.")] = "linear",
    size: Annotated[Texts, Option(metavar="ID=N", help="The patients that one id of the table stands for.")] = None,
    patients: Annotated[int | None, Option(metavar="N", help="Their number in all.")] = None,
    fix: Annotated[Texts, Option(metavar="N=V", help="A parameter that the study will not estimate.")] = None,
    free: Annotated[Texts, Option(metavar="N", help="Estimate a parameter that is fixed by default.")] = None,
    prior: Annotated[Texts, Option(metavar="N=MEAN,SD", help="A prior whose information counts.")] = None,
    with_priors: Annotated[bool, Option("--with-priors", help="Count the model's own priors too.")] = False,
    paper_priors: PaperPriors = False,
    earlier: Annotated[str | None, Option(metavar="FIT", help="A fit whose information adds to the design's.")] = None,
    null: Annotated[Texts, Option(metavar="N=V", help="The value that means no effect, if it is not 0.")] = None,
    power: Annotated[float, Option(metavar="P", help="The power that the patients are counted for.")] = 0.8,
    draws: Annotated[int, Option(metavar="N", help="The patients that the exact method simulates.")] = 2560,
    seed: Annotated[int, Option(metavar="S", help="The same seed gives the same result.")] = 0,
    device: Device = None,
) -> None:
    """Plan a study: each parameter's expected sd and power, and with --optimize a better schedule of visits.

    Example: il7jax design --method exact --set beta_cycle=-0.05
    """
    from il7jax._fitted.parameters import resolve
    from il7jax._simulate.simulate import for_designs

    chosen = resolve(params, model).model
    rows = None if table is None else reading.read(table, for_designs(chosen))
    values = {"sizes": numbers("--size", size), "truth": numbers("--set", changes), "null": numbers("--null", null)}
    options: dict[str, Any] = {"fix": numbers("--fix", fix), "free": listed(free), "priors": priors(prior)}
    options |= {
        "default_priors": "paper" if paper_priors else with_priors,
        "device": device,
        "patients": patients,
        "earlier": earlier,
        "power": power,
    }
    options |= values | search.options()
    destination.deliver(il7jax.design(rows, chosen, params, method, draws=draws, seed=seed, **options))
