"""What a fit is asked to do, apart from the model and the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from il7jax._errors import InputError, unknown, whole_number
from il7jax._estimators import METHODS
from il7jax._il7.priors import PAPER
from il7jax._model.model import SAMPLING, check_nodes
from il7jax._model.solvers import Solver, solver_name
from il7jax._optimize.state import OPTIMIZERS


@dataclass(frozen=True)
class Settings:
    """The keyword options of `il7jax.fit`, which says what each means. All but a solver are JSON values."""

    fix: Mapping[str, float] = field(default_factory=dict)
    free: Sequence[str] = ()
    start: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, Sequence[Any] | None] = field(default_factory=dict)
    default_priors: bool | str = True
    random: Sequence[str | Sequence[str]] | None = None
    covariates: Sequence[str] = ()
    first_cycle: bool | None = None
    from_first_injection: bool = False
    where: str | None = None
    nodes: int | str | None = None
    method: str = "auto"
    solver: Solver | None = None
    optimizer: str = "auto"
    tolerance: float = 1e-6
    max_iterations: int = 200
    sandwich: bool = False
    derive: Mapping[str, str] = field(default_factory=dict)
    device: str = "auto"

    def __post_init__(self) -> None:
        for name in ("free", "covariates", "random"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, (getattr(self, name),))
        for name in ("fix", "start", "priors", "derive"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"`{name}` must be a dict by parameter name; got {getattr(self, name)!r}.")
        if not all(isinstance(text, str) for text in self.covariates):
            raise InputError("`covariates` takes text such as 'lambda~age'. Put Covariate objects in the Model.")
        if not all(isinstance(text, str) for text in self.derive.values()):
            raise InputError("`derive` takes formulas as text. Give a Python function to `Fit.derive` instead.")
        if self.default_priors not in (True, False, PAPER):
            raise InputError(f"`default_priors` is True, False or '{PAPER}'; got {self.default_priors!r}.")
        if self.optimizer not in OPTIMIZERS:
            raise unknown("optimizer", self.optimizer, OPTIMIZERS)
        check_nodes("--nodes", self.nodes)
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if self.nodes is not None and self.method not in ("auto", SAMPLING if self.nodes == SAMPLING else "quadrature"):
            raise InputError(f"--method {self.method} does not go with --nodes {self.nodes}. Leave out --nodes.")
        if not (isinstance(self.tolerance, Real) and 1e-12 <= self.tolerance <= 1):
            raise InputError(f"--tolerance is an RDM from 1e-12 to 1; got {self.tolerance}.")
        whole_number("--max-iterations", self.max_iterations, 0)

    def to_dict(self) -> dict[str, Any]:
        values = {option.name: getattr(self, option.name) for option in fields(self)}
        return values | {"solver": None if self.solver is None else solver_name(self.solver)}

    def changed(self, **changes: Any) -> "Settings":
        """With these options replaced; None leaves one as it is. Fixed values, starts and priors add to those here."""
        values = {option.name: getattr(self, option.name) for option in fields(self)}
        for name in changes.keys() - values.keys():
            raise unknown("option", name, values)
        given = {name: value for name, value in changes.items() if value is not None}
        new = Settings(**given)
        merged: dict[str, Any] = {
            "fix": {name: value for name, value in self.fix.items() if name not in new.free} | dict(new.fix),
            "free": [*(name for name in self.free if name not in (*new.fix, *new.free)), *new.free],
            "start": {name: value for name, value in self.start.items() if name not in new.fix} | dict(new.start),
            "priors": {**self.priors, **new.priors},
            "derive": {**self.derive, **new.derive},
        }
        # `nodes` and `method` both say how to integrate, so giving one resets the other if they conflict.
        if "nodes" in given and values["method"] != "quadrature" or given.get("nodes") == SAMPLING:
            values["method"] = "auto"
        if "method" in given and not (given["method"] == "quadrature" and values["nodes"] != SAMPLING):
            values["nodes"] = None
        return Settings(**(values | given | merged))
