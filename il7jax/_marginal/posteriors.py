"""What an evaluation says of each patient: their effects in each class, and in the likeliest one."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from il7jax._estimators.records import GaussianApproximation
from il7jax._marginal.evaluate import Evaluation
from il7jax._model.system import System


class Likeliest(NamedTuple):
    """Each patient's likeliest class, which is 0 without a mixture, and the posterior of their effects in it."""

    number: Int[np.ndarray, " patients"]
    mode: Float[np.ndarray, "patients effects"]
    root: Float[np.ndarray, "patients effects effects"]


def by_class(system: System, evaluation: Evaluation) -> list[Any]:
    """The patients' posteriors, as one `GaussianApproximation` for each class."""
    if system.classes is None:
        return [evaluation.posterior]
    return [
        GaussianApproximation(*parts) for parts in zip(*(a.swapaxes(0, 1) for a in evaluation.posterior), strict=True)
    ]


def likeliest(evaluation: Evaluation) -> Likeliest:
    (mode, root, _), chances = evaluation.posterior, evaluation.patients.chances
    if chances is None:
        return Likeliest(np.zeros(len(mode), int), mode, root)
    best = np.arange(len(mode)), np.argmax(chances, 1)
    return Likeliest(best[1], mode[best], root[best])


def in_class(system: System, x: Any, z: Float[np.ndarray, "... effects"], number: Any) -> Float[np.ndarray, "... z"]:
    """The effects `z`, followed in a mixture by a value that selects the class `number` (see `Classes.class_of`).

    `x` has the parameters on its first axis.
    """
    if system.classes is None:
        return z
    selector = np.choose(number, system.classes.selectors(x, np))
    return np.concatenate([z, np.broadcast_to(selector, z.shape[:-1])[..., None]], -1)
