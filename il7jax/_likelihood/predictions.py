"""The true value of each output at each row, for given parameters and random effects."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from il7jax._likelihood.joint import LANES, Patient
from il7jax._model.outputs import error_sd
from il7jax._model.system import Scalars
from il7jax._solve.advance import begin, walk
from il7jax._solve.rows import Row, Scheme


def trajectories(scheme: Scheme, shared: tuple, own: tuple) -> Float[Array, "draws lanes rows 2 outputs"]:
    """Each output's true value and its error's sd, for each draw of `x` and of every lane's `z`."""
    (xs, tolerance), (rows, count, zs) = shared, own
    system = scheme.system

    def keep(table: Any, place: Any, _: Row, outputs: Scalars, p: Scalars) -> Any:
        parts = zip(system.outputs, outputs, system.errors, strict=True)
        sds = [error_sd(output, f, [p[place] for place in errors]) for output, f, errors in parts]
        # The last row is padding, and takes what belongs to no sample.
        return table.at[place].set(jnp.array([outputs, sds]))

    def one(x: Any, z: Any, patient: Patient) -> Any:
        table = jnp.zeros((rows.shape[1], 2, len(system.outputs)))
        return walk(scheme, system.individual(x, z), *patient, keep, table)

    patients = Patient(rows, count, tolerance)
    return jax.vmap(lambda x, z: jax.vmap(one, (None, 0, LANES))(x, z, patients), (0, 1))(xs, zs)


def initial_outputs(scheme: Scheme, x: Any, time: Any, covariates: Any) -> Float[Array, " outputs"]:
    """The outputs of a patient without random effects, at the origin."""
    values, covariates = scheme.system.values_of(tuple(x)), tuple(covariates)
    state = begin(scheme, values, time, covariates)
    return jnp.array(scheme.system.observe(state.y, values(covariates), covariates))
