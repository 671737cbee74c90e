"""The options that several commands share. Nothing heavy is imported until a command runs."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

import il7jax
from il7jax._errors import InputError

Texts = list[str] | None
ModelName = Annotated[
    str | None,
    Option(
        "--model",
        metavar="M",
        help="basic, three-beta or cycle (the default), each also with -feedback, and with options such as "
        "+student; bolus-N, infusion-N or oral-N "
        "for N of 1 to 3 compartments, each also with -saturable; or path/to/file.py:name.",
    ),
]
ParamsSource = Annotated[
    str, Option("--params", metavar="P", help="paper, the folder of a fit or a posterior, or a JSON file of values.")
]
Changes = Annotated[Texts, Option("--set", metavar="N=V", help="Replace one of those values.")]
Device = Annotated[str | None, Option(metavar="auto|cpu|gpu", help="Where to compute.")]
PaperPriors = Annotated[bool, Option("--paper-priors", help="Give an IL-7 model the paper's narrower priors.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what --out already holds.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else, on standard output.")]


def pairs(option: str, texts: Texts, shape: str = "NAME=VALUE") -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} takes {shape}; got '{text}'.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{option} gives '{name}' two values. Keep one.")
    return found


def number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} needs a number, with a decimal point; got '{text}'.") from None


def numbers(option: str, texts: Texts) -> dict[str, float]:
    return {name: number(f"{option} {name}", value) for name, value in pairs(option, texts).items()}


def levels(option: str, texts: Texts) -> float | dict[str, float]:
    """Parse an option that takes either one number, or OUTPUT=NUMBER for each of some outputs."""
    return number(option, texts[0]) if texts and len(texts) == 1 and "=" not in texts[0] else numbers(option, texts)


def priors(texts: Texts) -> dict[str, tuple | None]:
    return {name: _prior(name, text) for name, text in pairs("--prior", texts, "NAME=MEAN,SD").items()}


def _prior(name: str, text: str) -> tuple | None:
    if text.lower() == "none":
        return None
    parts = [part.strip() for part in text.split(",")]
    family = parts[:1] if parts[0].replace("-", "").isalpha() else []
    return *family, *(number(f"--prior {name}", part) for part in parts[len(family) :])


def listed(texts: Texts) -> list[str] | None:
    """The items of an option that may be repeated, or may hold several items with commas between them."""
    return [name.strip() for text in texts for name in text.split(",")] if texts else None


@dataclass(frozen=True)
class Reading:
    """How to read a table."""

    column: Annotated[Texts, Option(metavar="ROLE=HEADER", help='A column\'s meaning: cd4="CD4 abs".')] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")] = None
    time_unit: Annotated[str | None, Option(metavar="UNIT", help="hour, day, week, month or year.")] = None
    date_order: Annotated[str | None, Option(metavar="dmy|mdy|ymd", help="How dates are written.")] = None
    decimal: Annotated[str | None, Option(metavar="point|comma", help="The decimal mark.")] = None
    dose_time: Annotated[float | None, Option(metavar="T", help="When a dose on every row was given.")] = None
    injections: Annotated[str | None, Option(metavar="FILE|SHEET", help="A second table, of doses.")] = None
    code: Annotated[Texts, Option(metavar="OUTPUT=CODE", help="An output's DVID, YTYPE or CMT.")] = None
    ignore: Annotated[Texts, Option(metavar="HEADER", help="A column to drop.")] = None
    as_covariate: Annotated[Texts, Option(metavar="HEADER", help="A covariate, whatever its name.")] = None
    missing: Annotated[Texts, Option(metavar="CODE", help="A cell that stands for a missing value: -99.")] = None
    drop_rows: Annotated[Texts, Option(metavar="CONDITION", help='Rows to skip: "FLAG == 1".')] = None
    lloq: Annotated[Texts, Option(metavar="[OUTPUT=]X", help="The lower limit of quantification.")] = None
    uloq: Annotated[Texts, Option(metavar="[OUTPUT=]X", help="The upper limit of quantification.")] = None
    wide: Annotated[str | None, Option(metavar="OUTPUT", help="What a column for each animal or visit holds.")] = None

    def read(self, path: str, model: Any) -> Any:
        options = {name: getattr(self, name) for name in Reading.__annotations__}
        columns = pairs("--column", options.pop("column"), "ROLE=HEADER")
        codes = pairs("--code", options.pop("code"), "OUTPUT=CODE")
        for limit in ("lloq", "uloq"):
            options[limit] = levels(f"--{limit}", options[limit]) if options[limit] else None
        return il7jax.read(path, model, columns=columns, codes=codes, **options)


@dataclass(frozen=True)
class Source(Reading):
    """Which table, and which of its rows."""

    data: Annotated[str | None, Argument(metavar="[DATA]", help="A visit table or an event table.")] = None
    example: Annotated[bool, Option("--example", help="Use the bundled synthetic cohort as DATA.")] = False
    first_cycle: Annotated[
        bool | None, Option("--first-cycle/--all-cycles", help="Which cycles to use. The default is the model's.")
    ] = None
    from_first_injection: Annotated[
        bool, Option("--from-first-injection", help="Leave out screening counts and untreated patients.")
    ] = False
    where: Annotated[str | None, Option(metavar="CONDITION", help='Whom to keep: "has_ki67 and age > 40".')] = None

    def cohort(self, model: Any, optional: bool = False) -> Any:
        """Read the whole table, or return None if there is none and it is `optional`.

        No rows are selected here. The caller passes `selectors()` to the function that analyses the cohort.
        """
        if self.example and self.data is not None:
            raise InputError("Give DATA or --example, not both.")
        if self.data is not None:
            return self.read(self.data, model)
        if not (self.example or optional):
            raise InputError("There are no data. Give a file, or --example for the synthetic cohort.")
        return il7jax.example() if self.example else None

    def selectors(self) -> dict[str, Any]:
        return {
            "first_cycle": self.first_cycle,
            "from_first_injection": self.from_first_injection or None,
            "where": self.where,
        }


@dataclass(frozen=True)
class Numerics:
    """The model's random effects and covariates, and how its likelihood is computed."""

    random: Annotated[
        str | None,
        Option(
            metavar="N,N+N",
            help="The parameters with a random effect. + joins correlated ones, and "
            "N|COLUMN is drawn anew for each value of that column.",
        ),
    ] = None
    covariate: Annotated[
        Texts, Option(metavar="N~COLUMN", help="A covariate: lambda~age, pi~sex=female, cl+q~wt, cl~wt:sex.")
    ] = None
    nodes: Annotated[str | None, Option(metavar="K|sampling", help="Nodes for each effect; 1 is Laplace.")] = None
    method: Annotated[str | None, Option(metavar="M", help="auto, quadrature, sampling, laplace or focei.")] = None
    solver: Annotated[str | None, Option(metavar="S", help="exponential, adaptive, stiff, or diffrax.<Name>.")] = None
    device: Device = None

    def options(self) -> dict[str, Any]:
        blocks = [tuple(map(str.strip, block.split("+"))) for block in self.random.split(",")] if self.random else None
        nodes = int(self.nodes) if self.nodes and self.nodes.strip().isdecimal() else self.nodes
        shared = {"nodes": nodes, "solver": self.solver, "device": self.device}
        shared |= {"method": self.method} if self.method else {}
        return shared | {"random": blocks, "covariates": self.covariate or None}


@dataclass(frozen=True)
class Estimation(Numerics):
    """The options of `il7jax.fit`, apart from those that select rows. An option that is not given is None."""

    fix: Annotated[Texts, Option(metavar="N=V", help="Hold a parameter at a natural value.")] = None
    free: Annotated[Texts, Option(metavar="N", help="Estimate a parameter that is fixed by default.")] = None
    start: Annotated[Texts, Option(metavar="N=V", help="Start a parameter at a natural value.")] = None
    prior: Annotated[
        Texts,
        Option(
            metavar="N=MEAN,SD",
            help="A normal prior, on the log of a rate or a sigma. Or N=half-normal,SD, N=half-cauchy,SCALE or "
            "N=uniform,LOW,HIGH on the natural scale; N=none drops one.",
        ),
    ] = None
    no_priors: Annotated[bool, Option("--no-priors", help="Leave out the model's own priors.")] = False
    paper_priors: PaperPriors = False
    default_priors: Annotated[
        bool, Option("--default-priors", help="Go back to the model's own priors, after a fit that had others.")
    ] = False
    optimizer: Annotated[str | None, Option(metavar="rvs|newton|lbfgs", help="Use one method alone.")] = None
    tolerance: Annotated[float | None, Option(metavar="RDM", help="Where to stop; 1e-6 by default.")] = None
    max_iterations: Annotated[int | None, Option(metavar="N", help="When to give up; 200 by default.")] = None

    def options(self) -> dict[str, Any]:
        return super().options() | {
            "fix": numbers("--fix", self.fix),
            "free": listed(self.free),
            "start": numbers("--start", self.start),
            "priors": priors(self.prior),
            "default_priors": self._choice_of_priors(),
            "optimizer": self.optimizer,
            "tolerance": self.tolerance,
            "max_iterations": self.max_iterations,
        }

    def _choice_of_priors(self) -> bool | str | None:
        if self.no_priors + self.paper_priors + self.default_priors > 1:
            raise InputError("Give only one of --no-priors, --paper-priors and --default-priors.")
        if self.paper_priors:
            return "paper"
        return self.default_priors if self.no_priors or self.default_priors else None
