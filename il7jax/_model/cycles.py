"""Whether a model reads the cycles of its doses, which are counted in days."""

from il7jax._data.cohort import Cohort
from il7jax._data.cycles import has_cycle_column
from il7jax._errors import InputError
from il7jax._model.covariates import follows_doses
from il7jax._model.system import System


def reads_cycles(system: System, cohort: Cohort) -> bool:
    """Whether an effect, the equations or a covariate depends on a dose's cycle, or on its rank in that cycle."""
    by_column = any(factor.column == "cycle" for term in system.terms for factor in term.factors)
    per_cycle = any(effect.per == "cycle" for effect in system.dose_effects)
    return (by_column and follows_doses(cohort, "cycle")) or per_cycle or _equations_read_cycles(system)


def _equations_read_cycles(system: System) -> bool:
    program = system.rhs.jaxpr.jaxpr
    used = {id(variable) for operation in program.eqns for variable in operation.invars} | set(map(id, program.outvars))
    # The effects are the equations' last inputs.
    fields = [name for effect in system.untreated() for name in effect._fields]
    inputs = zip(fields[::-1], program.invars[::-1], strict=False)
    return any(name in ("rank", "cycle") and id(variable) in used for name, variable in inputs)


def refuse_guessed_cycles(model: str, cohort: Cohort) -> None:
    """Refuse a table whose cycles were counted from times that have no unit."""
    has_no_unit = "units" in cohort.reading and cohort.reading["units"]["time"] is None
    if has_no_unit and not has_cycle_column(cohort.reading) and cohort.doses["id"].duplicated().any():
        raise InputError(
            f"Model '{model}' needs the cycle of each dose. A gap of over 28 days opens a cycle, but these times have "
            "no unit. Give --time-unit when the table is read, name the unit in the header, or add a column `cycle`."
        )
