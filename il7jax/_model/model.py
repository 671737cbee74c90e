"""The declaration of a mixed-effects model."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import chain
from numbers import Real
from typing import Any

from il7jax._data.cohort import Cohort
from il7jax._data.schema import Schema
from il7jax._errors import InputError, unknown, whole_number
from il7jax._model.covariates import Covariate, DoseColumn, parse_covariate
from il7jax._model.dosing import Dose, Effect
from il7jax._model.mixture import Mixture
from il7jax._model.outputs import Output, columns_of, error_parameters, reads_time
from il7jax._model.parameter import Parameter
from il7jax._model.scales import UNBOUNDED
from il7jax._model.solvers import Solver, check_solver

StateFunction = Callable[[Any], Mapping[str, Any]]
SAMPLING = "sampling"
"""The value of `nodes` that asks for importance sampling in place of quadrature."""
_MOST_NODES = 150  # for each random effect
_MOST_STATES = 200


@dataclass(frozen=True)
class Equilibrium:
    """An initial state for a `Model`: each patient starts at the steady state of the equations without treatment.

    Those are the equations just before the origin, so a therapy may be written as `t >= 0`. Parameter values for which
    there is no steady state have zero likelihood.

    Attributes:
        guess: a function of `p` that returns states, by name, near the steady state. Newton's method starts from them.
            Without a guess, the search follows the equations towards rest. Give one if there are several steady states.
        positive: whether to reject a steady state in which any state is negative.
        before: the values that columns had before the origin, by name, such as {"on_therapy": 0}. Any other regressor
            or covariate is taken to have had the patient's first value.
    """

    guess: StateFunction | None = None
    positive: bool = True
    before: Mapping[str, float | str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not (self.guess is None or callable(self.guess)):
            raise InputError(f"An equilibrium's `guess` is a function of p, as in lambda p: ...; got {self.guess!r}.")
        if not isinstance(self.before, Mapping):
            raise InputError(f"An equilibrium's `before` is a dict of values by column; got {self.before!r}.")


@dataclass(frozen=True, eq=False)
class Model:
    """A mixed-effects ODE model.

    Write its functions for one patient, in scalars, with `jax.numpy`. In them, `t` is the time and `y` holds the
    states. `p` holds the patient's own parameters on their natural scale, the regressors and each `Effect`. Read a
    value as an attribute or by key: `p.ka`, `p["lambda"]`.

    Attributes:
        name: the name that results show and saved fits keep.
        states: the names of the ODE's states. A model without an ODE leaves out both `states` and `equations`.
        parameters: the structural parameters. Those of the random effects and errors are added automatically, with
            names such as `sigma_ka`, `corr_cl_v` and `sigma_conc`. List one of them here only to give it a start or a
            prior, or to fix it.
        equations: a function of `(t, y, p)` that returns a dict of each state's derivative, by name.
        outputs: the quantities that are measured, each with its error model.
        random: the names of the parameters that have a random effect. Names in an inner tuple are correlated. "cl|OCC"
            adds variability between occasions: its effect is drawn anew for each of a patient's values of the column
            OCC, with the sd `sigma_cl_OCC`.
        mixture: latent classes of patients, between which some parameters differ.
        doses: how the doses in the data act. A `Dose` enters a state, and an `Effect` is read by the equations.
        initial: the initial state. It is an `Equilibrium`, or a function of `p` that returns states by name. States
            that the function leaves out start at 0.
        origin: the time at which the initial state holds, or "first" for the time of each patient's first row.
        covariates: the columns that shift parameters, each as a `Covariate` or as text such as "cl~log(wt)=70".
        regressors: the names of numeric columns that the functions read directly from `p`.
        carry: which value a time-varying column has between two rows: that of the earlier row ("forward"), or that of
            the later one ("backward"), as in NONMEM.
        derived: functions of `p`, by name, whose values are reported with intervals.
        starts: a function that takes the cohort and the declared starting values, and returns better ones by name.
        solver: "exponential", "adaptive", "stiff" or a diffrax solver. The default, "auto", uses the exponential solver
            wherever that is exact.
        step: the length of the exponential solver's steps, for equations whose rates change between two events.
        nodes: the number of quadrature nodes for each random effect, if the default is too few. "sampling" asks for
            importance sampling instead.
        scaling: the name of a parameter to which all states and outputs are proportional. Naming it saves solves if
            that can be proved from the equations, and has no effect otherwise.
        first_cycle: whether a fit uses only each patient's first cycle of doses, unless told otherwise.
        schema: what the model expects of a data table beyond the outputs' names, such as units and other headers.
    """

    name: str
    _: KW_ONLY
    states: Sequence[str] = ()
    parameters: Sequence[Parameter]
    equations: Callable[[Any, Any, Any], Mapping[str, Any]] | None = None
    outputs: Sequence[Output]
    random: Sequence[str | Sequence[str]] = ()
    mixture: Mixture | None = None
    doses: Sequence[Dose | Effect] = ()
    initial: StateFunction | Equilibrium | None = None
    origin: float | str = 0.0
    covariates: Sequence[Covariate | str] = ()
    regressors: Sequence[str] = ()
    carry: str = "forward"
    derived: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    starts: Callable[[Cohort, Mapping[str, float]], Mapping[str, float]] | None = None
    solver: Solver = "auto"
    step: float | None = None
    nodes: int | str | None = None
    scaling: str | None = None
    first_cycle: bool = False
    schema: Schema | None = None

    def __post_init__(self) -> None:
        _check_lists(self)
        _check_names(self)
        _check_parts(self)
        check_solver(self.solver)
        _check_options(self)


def random_blocks(model: Model) -> list[list[str]]:
    """The random effects in groups of correlated ones."""
    return [[block] if isinstance(block, str) else list(block) for block in model.random]


def effect_of(text: str) -> tuple[str, str]:
    """The parameter of a random effect, and the column of its occasions, which is empty if it has none."""
    parameter, _, column = text.partition("|")
    return parameter.strip(), column.strip()


def regressors_of(model: Model) -> list[str]:
    """The model's regressors, and the columns that its outputs name for `trials` or `entry`."""
    return list(dict.fromkeys([*model.regressors, *chain(*map(columns_of, model.outputs))]))


def covariates_of(model: Model) -> list[Covariate | DoseColumn]:
    """The columns that the model reads, besides its regressors."""
    return [*_shifts(model), *map(DoseColumn, _dose_columns(model))]


def _dose_columns(model: Model) -> list[str]:
    known = {*(parameter.name for parameter in model.parameters), *regressors_of(model)}
    names = (name for dose in model.doses for name in dose.names)
    return [name for name in dict.fromkeys(names) if name not in known]


def _shifts(model: Model) -> list[Covariate]:
    return [parse_covariate(item) if isinstance(item, str) else item for item in model.covariates]


def schema_of(model: Model) -> Schema:
    parameters = {parameter.name for parameter in model.parameters}
    durations = (dose.duration for dose in model.doses)
    return model.schema or Schema(
        outputs=tuple(output.name for output in model.outputs),
        nonnegative=tuple(output.name for output in model.outputs if output.power != 1),
        doses=bool(model.doses),
        timeless=not (model.states or any(output.error == "event" or reads_time(output) for output in model.outputs)),
        durations=tuple(name for name in durations if isinstance(name, str) and name not in parameters),
    )


def _check_lists(model: Model) -> None:
    if not isinstance(model.name, str):
        raise InputError(f"A model's first argument is its name, as text; got {model.name!r}.")
    kinds: dict[str, tuple[type, ...]] = {
        "states": (str,),
        "parameters": (Parameter,),
        "outputs": (Output,),
        "random": (str, tuple, list),
        "doses": (Dose, Effect),
        "covariates": (Covariate, str),
        "regressors": (str,),
    }
    for name, kind in kinds.items():
        items = getattr(model, name)
        if not isinstance(items, list | tuple) or not all(isinstance(item, kind) for item in items):
            raise InputError(f"Model '{model.name}': `{name}` must be a list of {kind[0].__name__}; got {items!r}.")
        if not items and name in ("parameters", "outputs"):
            raise InputError(f"Model '{model.name}': `{name}` is empty. Give at least one.")
    if not all(block and all(isinstance(name, str) for name in block) for block in random_blocks(model)):
        raise InputError(f"Model '{model.name}': `random` lists names, or tuples of names; got {model.random!r}.")
    if len(model.states) > _MOST_STATES:
        raise InputError(
            f"Model '{model.name}' has {len(model.states):,} states, and the limit is {_MOST_STATES}, since compiling "
            "would take hours. Merge some, such as the stages of a long chain."
        )


def _check_options(model: Model) -> None:
    def is_number(value: Any) -> bool:
        return isinstance(value, Real) and math.isfinite(value)

    derived = model.derived
    wanted = {
        "origin": ("a time or 'first'", model.origin == "first" or is_number(model.origin)),
        "carry": ("'forward' or 'backward'", model.carry in ("forward", "backward")),
        "step": ("a time above 0", model.step is None or (is_number(model.step) and model.step > 0)),
        "equations": ("a function of (t, y, p)", model.equations is None or callable(model.equations)),
        "initial": (
            "a function of p, or Equilibrium() with its brackets",
            isinstance(model.initial, Equilibrium | None)
            or (callable(model.initial) and model.initial is not Equilibrium),
        ),
        "starts": (
            "a function of the cohort and the declared starts (a fixed start belongs in its Parameter)",
            model.starts is None or callable(model.starts),
        ),
        "derived": (
            "a dict of functions of p, by name",
            isinstance(derived, Mapping) and all(callable(one) or isinstance(one, str) for one in derived.values()),
        ),
        "scaling": ("the name of a parameter", isinstance(model.scaling, str | None)),
        "schema": ("a Schema", isinstance(model.schema, Schema | None)),
    }
    for name, (kind, is_right) in wanted.items():
        if not is_right:
            raise InputError(f"Model '{model.name}': `{name}` is {kind}; got {getattr(model, name)!r}.")
    check_nodes(f"Model '{model.name}': `nodes`", model.nodes)


def check_nodes(option: str, nodes: Any) -> None:
    if nodes not in (None, SAMPLING):
        whole_number(f"{option}, unless it is '{SAMPLING}',", nodes, 1, _MOST_NODES)


def _check_names(model: Model) -> None:
    scales = {parameter.name: parameter.scale for parameter in model.parameters}
    effects = [dose.name for dose in model.doses if isinstance(dose, Effect)]
    random = [effect_of(text) for text in chain(*random_blocks(model))]
    for kind, names in (
        ("state", list(model.states)),
        ("output", [output.name for output in model.outputs]),
        ("random effect", ["|".join(filter(None, effect)) for effect in random]),
        ("name", [*(parameter.name for parameter in model.parameters), *effects, *model.regressors]),
    ):
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Model '{model.name}' has the {kind} '{twice[0]}' twice. Keep one.")
    errors = {name: scale for output in model.outputs for name, scale in error_parameters(output).items()}
    shifted = [*chain(*(covariate.parameters for covariate in _shifts(model))), *(name for name, on in random if on)]
    for name in [*(name for name, column in random if not column), *shifted]:
        if name in errors:
            is_shifted_sd = errors[name] == "sd" and (name, "") not in random
            if not (errors[name] in UNBOUNDED or is_shifted_sd):
                raise InputError(f"'{name}' cannot take this random effect or covariate. An error's only sd can.")
            continue
        if name not in scales:
            raise unknown("parameter for a random effect or covariate:", name, scales)
        if scales[name] not in UNBOUNDED:
            raise InputError(f"'{name}' needs a log, logit or plain scale to take a random effect or a covariate.")
    for dose in model.doses:
        if isinstance(dose, Dose) and dose.state not in model.states:
            raise unknown("state for a dose:", dose.state, model.states)
    for name in _dose_columns(model):
        # Headers are mostly in capitals, and a name that differs from a parameter's in case alone is a header.
        if name.islower() and difflib.get_close_matches(name, scales, cutoff=0.8):
            raise InputError(f"{unknown('parameter', name, scales)} If it is a column, list it in `regressors`.")


def _check_parts(model: Model) -> None:
    """Refuse parts of a model that do not go together, such as doses without states."""
    if bool(model.states) != (model.equations is not None):
        raise InputError(f"Model '{model.name}' needs both `states` and `equations`, or neither.")
    if not model.states and (model.doses or model.initial is not None):
        raise InputError(
            f"Model '{model.name}' has no states, so it takes neither `doses` nor `initial`. An output can read a "
            "column of amounts as a regressor, such as `first_dose`."
        )
    if not (model.mixture is None or isinstance(model.mixture, Mixture)):
        raise InputError(f"Model '{model.name}': `mixture` must be a Mixture; got {model.mixture!r}.")
    for block in random_blocks(model):
        if len({effect_of(text)[1] for text in block}) > 1:
            raise InputError(f"Only effects with the same occasions can be correlated; got {', '.join(block)}.")
