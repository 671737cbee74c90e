"""Predicting rows again from a fit's tables, and telling whether the results are those that it saved."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from il7jax._marginal.draws import Predictions, per_sample, predict
from il7jax._marginal.packed import PackedCohort, Vector
from il7jax._marginal.posteriors import in_class
from il7jax._model.system import System

Rows = Float[np.ndarray, " rows"]
PREDICTED = ["population", "individual"]
_NEAR_ZERO = 0.01  # as a share of an output's usual size; a solver's error does not shrink with a smaller value
_SAME_SCORE = 0.02  # a residual or a log-density magnifies a prediction's error wherever the noise is low


def predicted(packed: PackedCohort, x: Vector, individuals: pd.DataFrame, level: int) -> Predictions:
    """Predict each row without and with its patient's effects, which are read from a table like `Fit.individuals`."""
    system = packed.system
    classes = _classes(system, individuals)
    effects = individuals.reindex(columns=[f"u_{name}" for name in system.random_effects]).fillna(0.0).to_numpy(float)
    z = (np.linalg.pinv(factors(system, x))[classes] @ effects[..., None])[..., 0]
    return predict(packed, x, in_class(system, x, np.stack([0 * z, z], 1), classes[:, None]), level)


def factors(system: System, x: Vector) -> Float[np.ndarray, "classes effects effects"]:
    """For each class, the L that makes a patient's effects u = L z."""
    by_class = [x] if system.classes is None else x[np.array(system.classes.indices)]
    return np.array([system.factor(own, np) for own in by_class])


def _classes(system: System, individuals: pd.DataFrame) -> np.ndarray:
    if system.classes is None:
        return np.zeros(len(individuals), int)
    chances = individuals.reindex(columns=[f"chance_{name}" for name in system.classes.names])
    return chances.fillna(0.0).to_numpy().argmax(1)


def centres(packed: PackedCohort, predictions: Predictions) -> Float[np.ndarray, "rows 2"]:
    """The columns `PREDICTED` of `Fit.predictions`."""
    return per_sample(packed, lambda family, *given: family.centre(*given), predictions)


def difference(saved: pd.DataFrame, now: np.ndarray, score: str, scores: Rows, tolerance: float) -> str | None:
    """Say in words how a model's predictions and scores differ from the saved ones, if they do.

    Args:
        saved: a table with the columns `output`, `PREDICTED` and `score`.
        now: the model's `centres`.
        score: a column that depends on the distribution of the errors. `scores` are the model's values of it.
        tolerance: the relative difference that a prediction may have.
    """
    before = saved[PREDICTED].to_numpy(float)
    sizes = saved["individual"].abs().where(np.isfinite(before[:, 1]))
    floor = _NEAR_ZERO * sizes.groupby(saved["output"]).transform("quantile", 0.75).fillna(0.0).to_numpy()
    moved = _apart(before, now, tolerance, floor[:, None]).any(1)
    if moved.any():
        return f"it predicts other values of {saved['output'][moved].iloc[0]}"
    comparable = ~np.isnan(scores) & (sizes.to_numpy() >= floor)
    scattered = comparable & _apart(saved[score].to_numpy(float), scores, _SAME_SCORE, 1.0)
    return f"{saved['output'][scattered].iloc[0]} has another distribution" if scattered.any() else None


def _apart(before: np.ndarray, now: np.ndarray, share: float, floor: np.ndarray | float) -> Bool[np.ndarray, "..."]:
    with np.errstate(invalid="ignore"):
        return np.isfinite(before) & ~(np.abs(now - before) <= share * (np.abs(before) + floor))
