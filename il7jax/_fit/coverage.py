"""Whether the nodes cover the whole of each patient's posterior, and what to do if they do not.

If nearly all of a posterior lies at one mode, its nodes move there. If other modes matter too, quadrature gives way to
a sample that spans them.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from il7jax._estimators import estimator_for
from il7jax._estimators.held import SETTLED
from il7jax._estimators.records import GaussianApproximation
from il7jax._fit.first_point import has_costly_integrals
from il7jax._fit.problem import Problem
from il7jax._marginal.accuracy import cohort_size
from il7jax._marginal.evaluate import Evaluation, Resolution, evaluate, starts_at_peaks
from il7jax._marginal.packed import Vector
from il7jax._marginal.peaks import modes_by_linearising
from il7jax._marginal.posteriors import by_class, values_by_class
from il7jax._marginal.several_modes import Modes
from il7jax._marginal.survey import survey
from il7jax._model.model import SAMPLING

_WORTH_A_SAMPLE = 0.03  # in L, for each 128 patients


class Coverage(NamedTuple):
    """What a search for modes found.

    Attributes:
        missed: roughly what the modes beyond the nodes would add to each patient's log-likelihood.
        better: the likelihood at the same parameters with nodes that cover more, if there are such nodes.
    """

    missed: Float[np.ndarray, " patients"]
    better: Evaluation | None = None


def evaluate_afresh(
    problem: Problem, x: Vector, resolution: Resolution, order: int = 0, may_sample: bool = False
) -> Evaluation:
    """The likelihood at `x`, with no earlier evaluation to take the modes from.

    It searches for modes as a fit does, so that a fit's estimates give back its likelihood.
    """
    found = evaluate(problem.packed, x, resolution, order)
    if starts_at_peaks(problem.packed, resolution.estimator) and has_costly_integrals(problem):
        return found
    better = coverage(problem, found, np.ones(len(found.logliks)), may_sample).better
    if better is None:
        return found
    return evaluate(problem.packed, x, better.resolution, order, better) if order else better


def coverage(
    problem: Problem, found: Evaluation, weights: Float[np.ndarray, " patients"], may_sample: bool
) -> Coverage:
    """Search for the modes that the nodes of `found` miss. With `may_sample`, quadrature may give way to a sample."""
    system, (estimator, level) = problem.system, found.resolution
    if not (system.random_effects and np.isfinite(found.logliks).any()):
        return Coverage(np.zeros(len(weights)))
    nodes, modes = by_class(system, found), _modes_by_class(problem, found)
    chances = np.ones((len(weights), 1)) if found.patients.chances is None else np.nan_to_num(found.patients.chances)

    def missed_by(posteriors: list[GaussianApproximation], spans: bool, are_searched_from: bool = False) -> np.ndarray:
        pairs = zip(modes, posteriors, strict=True)
        reached = [own.share_reached_by(one, spans, are_searched_from) for own, one in pairs]
        return np.log(np.maximum((chances / np.transpose(reached)).sum(1), 1.0)) * (weights > 0)

    missed = missed_by(nodes, bool(estimator.points), are_searched_from=True)
    if not missed.any():
        return Coverage(missed)
    highest = [own.highest() for own in modes]
    spanning = [own.spanned(one) for own, one in zip(modes, highest, strict=True)]
    gain_by_spanning = weights @ (missed_by(highest, spans=False) - missed_by(spanning, spans=True))
    changes_method = may_sample and not (estimator.points or problem.keeps_nodes)
    changes_method &= bool(gain_by_spanning > _WORTH_A_SAMPLE * cohort_size(weights.sum()))
    if changes_method:
        estimator = estimator_for(SAMPLING, problem.density)
    doubtful = missed > (0.0 if changes_method else SETTLED)
    if not doubtful.any():
        return Coverage(missed)
    placed = spanning if estimator.points else highest
    others = placed[0] if system.classes is None else jax.tree.map(lambda *parts: np.stack(parts, 1), *placed)
    resolution = Resolution(estimator, level)
    trial = evaluate(problem.packed, found.x, resolution, 0, _chosen(doubtful, others, found.posterior))
    if changes_method:
        return Coverage(missed, trial)
    rises = doubtful & (trial.logliks > found.logliks + SETTLED)
    if not rises.any():
        return Coverage(missed)
    return Coverage(
        missed, evaluate(problem.packed, found.x, resolution, 0, _chosen(rises, trial.posterior, found.posterior))
    )


def _modes_by_class(problem: Problem, found: Evaluation) -> list[Modes]:
    """Gauss-Newton steps from far starts serve where they are cheap beside the integrals, and a survey elsewhere."""
    system, packed = problem.system, problem.packed
    if has_costly_integrals(problem):
        return [modes_by_linearising(packed, found.x, found.posterior)]
    xs = values_by_class(system, found.x)
    pairs = zip(xs, by_class(system, found), strict=True)
    return [survey(packed, x, found.resolution.level, nodes) for x, nodes in pairs]


def _chosen(patients: np.ndarray, theirs: GaussianApproximation, rest: GaussianApproximation) -> GaussianApproximation:
    chosen = GaussianApproximation(*(np.array(part) for part in rest))
    for part, replacement in zip(chosen, theirs, strict=True):
        part[patients] = replacement[patients]
    return chosen
