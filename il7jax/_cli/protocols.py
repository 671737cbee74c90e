"""The commands `protocols`, `trial`, `predict` and `recommend`."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

import il7jax
from il7jax._cli.app import command
from il7jax._cli.options import (
    Changes,
    Device,
    ModelName,
    ParamsSource,
    Reading,
    Texts,
    levels,
    listed,
    number,
    numbers,
)
from il7jax._cli.output import Destination
from il7jax._errors import InputError

Seed = Annotated[int, Option(metavar="S", help="The same seed gives the same result.")]
Draws = Annotated[int, Option(metavar="N", help="Draws from the patient's posterior.")]
_NUMBERS = ("first", "later", "spacing", "dose", "every", "threshold", "target", "horizon", "min_gap", "max_cycles")


@dataclass(frozen=True)
class Given:
    """The options that name the model and its parameter values."""

    params: ParamsSource = "paper"
    model: ModelName = None
    changes: Changes = None
    device: Device = None

    def options(self) -> dict[str, Any]:
        """The keyword arguments for the API. They are resolved here, so that a model file or a fit loads only once."""
        from il7jax._fitted.parameters import resolve

        given, fix = resolve(self.params, self.model), numbers("--set", self.changes)
        return {
            "params": given.posterior or given.fit or self.params,
            "model": given.model,
            "fix": fix,
            "device": self.device or "auto",
        }


@dataclass(frozen=True)
class ProtocolOptions:
    """The options that choose the protocols, and the settings that apply to all of them."""

    protocol: Annotated[
        Texts,
        Option(
            metavar="NAME[:OPTION=V,...]",
            help="A, B, C, D (the default four), adaptive, planned, yardstick or none; a variant, B:every=60; "
            "or your own, mine:first=2,later=1 or mine:dates=0+7+14+180. Repeat it for several.",
        ),
    ] = None
    first: Annotated[str | None, Option(metavar="N", help="Injections in the first cycle.")] = None
    later: Annotated[str | None, Option(metavar="N", help="Injections in each later cycle.")] = None
    spacing: Annotated[str | None, Option(metavar="DAYS", help="Between a cycle's injections; 7 by default.")] = None
    dose: Annotated[str | None, Option(metavar="UG/KG", help="Of each injection; 20 by default.")] = None
    every: Annotated[str | None, Option(metavar="DAYS", help="Between visits; 90 by default.")] = None
    threshold: Annotated[str | None, Option(metavar="CD4", help="What triggers a cycle; 550 by default.")] = None
    target: Annotated[str | None, Option(metavar="CD4", help="What days are counted under; 500 by default.")] = None
    horizon: Annotated[str | None, Option(metavar="DAYS", help="How long protocols run; 1440 by default.")] = None
    min_gap: Annotated[str | None, Option(metavar="DAYS", help="The least time between cycles' starts.")] = None
    max_cycles: Annotated[str | None, Option(metavar="N", help="The most cycles in all.")] = None
    caps: Annotated[
        str | None, Option(metavar="trials|N/DAYS+...", help="At most N cycles in DAYS; trials is 3/360+4/630.")
    ] = None

    def options(self, lists: bool = False) -> dict[str, Any]:
        from il7jax._protocols.protocol import read_rule

        found: dict[str, Any] = {"protocols": self.protocol or None}
        for name in _NUMBERS:
            if (text := getattr(self, name)) is not None:
                option = f"--{name.replace('_', '-')}"
                values = [number(option, part) for part in (text.split(",") if lists else [text])]
                found[name] = values if len(values) > 1 else values[0]
        return found | {"caps": None if self.caps is None else read_rule("caps", self.caps)}


@dataclass(frozen=True)
class Person(Reading):
    """The options that give one patient's visits so far."""

    data: Annotated[str | None, Argument(metavar="[DATA]", help="The patient's visits so far.")] = None
    example: Annotated[bool, Option("--example", help="Use the bundled synthetic cohort as DATA.")] = False
    patient: Annotated[str | None, Option(metavar="ID", help="Whose visits, in DATA or in the fit.")] = None
    today: Annotated[float | None, Option(metavar="T", help="Where to start; by default the last row.")] = None

    def options(self, model: Any) -> dict[str, Any]:
        if self.example and self.data is not None:
            raise InputError("Give DATA or --example, not both.")
        table = self.read(self.data, model) if self.data is not None else il7jax.example() if self.example else None
        return {"data": table, "patient": self.patient, "today": self.today}


@command
def protocols(
    given: Given,
    rules: ProtocolOptions,
    destination: Destination,
    patient: Annotated[str | None, Option(metavar="ID", help="Use the rates of this patient of the fit.")] = None,
) -> None:
    """Compare injection protocols in one patient: injections, cycles, days under 500 and median CD4.

    Example: il7jax protocols --set lambda=6.586 --set rho=4.797
    """
    destination.deliver(il7jax.protocols(patient=patient, **rules.options(), **given.options()))


@command
def trial(
    given: Given,
    rules: ProtocolOptions,
    destination: Destination,
    patients: Annotated[int, Option(metavar="N", help="Virtual patients in all.")] = 10_000,
    draws: Annotated[int, Option(metavar="N", help="Draws of the parameters from a fit's posterior.")] = 100,
    seed: Seed = 0,
) -> None:
    """Compare protocols in a virtual trial, with measurement error at each visit and the uncertainty of a fit.

    Example: il7jax trial --params run1 --protocol A --protocol B --protocol adaptive --patients 2000
    """
    destination.deliver(il7jax.trial(patients=patients, draws=draws, seed=seed, **rules.options(), **given.options()))


@command
def predict(
    given: Given,
    rules: ProtocolOptions,
    person: Person,
    destination: Destination,
    ahead: Annotated[float | None, Option(metavar="T", help="How far to forecast; 360 days for IL-7.")] = None,
    times: Annotated[Texts, Option(metavar="T,T,...", help="The times to forecast, in place of --ahead.")] = None,
    level: Annotated[float, Option(metavar="P", help="The probability in each band.")] = 0.9,
    under: Annotated[Texts, Option(metavar="[OUTPUT=]V", help="Give the chance of being under this level.")] = None,
    max_risk: Annotated[float, Option(metavar="P", help="Say by when to measure, to keep within this risk.")] = 0.2,
    draws: Draws = 2048,
    seed: Seed = 0,
) -> None:
    """Forecast one patient from their visits so far, and compare protocols from today on.

    Example: il7jax predict patient.csv --params run1
    """
    from il7jax._results.sharing import refuse_rows_at

    refuse_rows_at(destination.out, "a forecast")
    options = rules.options() | given.options()
    options["under"] = levels("--under", under)
    options["times"] = [number("--times", time) for time in listed(times) or ()] or None
    options |= person.options(options["model"])
    destination.deliver(il7jax.predict(ahead=ahead, level=level, max_risk=max_risk, draws=draws, seed=seed, **options))


@command
def recommend(
    given: Given,
    rules: ProtocolOptions,
    person: Person,
    destination: Destination,
    max_days: Annotated[float, Option(metavar="DAYS", help="The limit on days under the target.")] = 60.0,
    probability: Annotated[float, Option(metavar="P", help="With which the limit must be met.")] = 0.9,
    max_checks: Annotated[float | None, Option(metavar="N", help="A limit on the expected visits.")] = None,
    draws: Draws = 1024,
    seed: Seed = 0,
) -> None:
    """Search for the protocol with the fewest injections that limits the days under the target.

    It searches the protocols named with --protocol, or else a grid. For the grid, --first, --later, --threshold,
    --every, --dose and --spacing take lists with commas. Without a patient's visits, the advice is for a new patient.

    Example: il7jax recommend patient.csv --params run1 --max-days 30 --probability 0.9
    """
    options = rules.options(lists=True) | given.options()
    options |= person.options(options["model"])
    options |= {"max_days": max_days, "max_checks": max_checks, "probability": probability}
    destination.deliver(il7jax.recommend(draws=draws, seed=seed, **options))
