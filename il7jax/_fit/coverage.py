"""Whether the nodes cover the whole of each patient's posterior, and what to do if they do not.

Kept nodes get parts on every mode. Compiled nodes move to the highest one, or give way to kept nodes if others matter.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from il7jax._estimators.held import SETTLED
from il7jax._estimators.records import GaussianApproximation
from il7jax._fit.problem import Problem
from il7jax._marginal.evaluate import COMPILED, KEPT, ROUGH, Evaluation, Resolution, Start, evaluate
from il7jax._marginal.kept import placing
from il7jax._marginal.kept.adapting import spanning
from il7jax._marginal.kept.members import members_of
from il7jax._marginal.kept.modes import search, widely
from il7jax._marginal.kept.several_modes import Modes
from il7jax._marginal.packed import Vector
from il7jax._marginal.posteriors import by_class
from il7jax._marginal.survey import beyond_valleys
from il7jax._marginal.tolerances import PerPatient, allowed_error


class Coverage(NamedTuple):
    """What a search for modes found.

    Attributes:
        missed: roughly what the modes beyond the nodes would add to each patient's log-likelihood.
        better: a resolution and a start for nodes that cover more, if there are such nodes.
    """

    missed: Float[np.ndarray, " patients"]
    better: tuple[Resolution, Start] | None = None


def evaluate_afresh(
    problem: Problem, x: Vector, resolution: Resolution, order: int = 0, may_keep: bool = False
) -> Evaluation:
    """The likelihood at `x`, with no earlier evaluation to take the modes from.

    It searches for modes as a fit does, so that a fit's estimates give back its likelihood.
    """
    problem.packed.hand_over_if_stiff(x)
    found = evaluate(problem.packed, x, resolution, order)
    for _ in range(0 if found.local else 2):
        if better := coverage(problem, found, np.ones(len(found.logliks)), may_keep).better:
            found = evaluate(problem.packed, x, better[0], order, better[1])
        if not (better and found.local):
            break
    return found


@np.errstate(all="ignore")
def coverage(problem: Problem, found: Evaluation, weights: PerPatient, may_keep: bool) -> Coverage:
    """Search for the modes that the nodes of `found` miss. With `may_keep`, kept nodes may take over."""
    nothing = Coverage(np.zeros(len(weights)))
    if not (problem.system.random_effects and np.isfinite(found.logliks).any()):
        return nothing
    shares, nodes = found.of_members(weights), found.bells
    if (modes := _modes(problem, found, nodes)) is None:
        return nothing
    proposal = found.local.proposal_at(found.x) if found.local else None
    bells = (proposal.centres, proposal.roots) if proposal else (nodes.mode[:, None], nodes.root[:, None])
    gains = np.nan_to_num(np.log1p(shares.clip(max=1) * (1 / (1 - modes.share_beyond(*bells)) - 1)))
    missed = gains.reshape(len(weights), -1).sum(1)
    if not weights @ missed > allowed_error(weights.sum()):
        return Coverage(missed)
    if found.resolution.way == KEPT:
        assert proposal is not None
        return Coverage(missed, (found.resolution, spanning(proposal, placing.without_slight_ones(modes), gains > 0)))
    moved = _chosen(gains > 0, modes.highest(), nodes)
    moved = jax.tree.map(lambda new, old: new.reshape(old.shape), moved, found.posterior)
    left = -np.log(modes.shares.max(1)) * (gains > 0)
    if may_keep and not problem.has_fixed_rule and shares @ left > allowed_error(weights.sum()):
        return Coverage(missed, (found.resolution._replace(way=KEPT), moved))
    rises = evaluate(problem.packed, found.x, found.resolution, 0, moved).logliks > found.logliks + SETTLED
    rises &= missed > 0
    return Coverage(missed, (found.resolution, _chosen(rises, moved, found.posterior)) if rises.any() else None)


def _modes(problem: Problem, found: Evaluation, nodes: GaussianApproximation) -> Modes | None:
    """Each member's modes. With few effects a cheap survey finds where to search, and nearly always that is nowhere.

    Kept nodes always get the wide search. If they took over from compiled ones, it has a dense survey's starts too.
    """
    packed, system, (_, level, way) = problem.packed, problem.system, found.resolution
    if way == ROUGH or problem.resolution.way != COMPILED or len(system.random_effects) > 2:
        return widely(members_of(packed), found.x, level, nodes.mode, nodes.root)
    pairs = zip(system.by_class(found.x), by_class(system, found), strict=True)
    starts, wanted = zip(*(beyond_valleys(packed, x, level, own, way == KEPT) for x, own in pairs), strict=True)
    starts, wanted = (np.stack(part, 1).reshape(len(nodes.mode), *part[0].shape[1:]) for part in (starts, wanted))
    if way == KEPT:
        return widely(members_of(packed), found.x, level, nodes.mode, nodes.root, starts)
    if not wanted.any():
        return None
    starts, wanted = np.concatenate([nodes.mode[:, None], starts], 1), np.column_stack([wanted.any(1), wanted])
    return search(members_of(packed), found.x, level, starts, wanted).modes()


def _chosen(which: np.ndarray, theirs: GaussianApproximation, rest: GaussianApproximation) -> GaussianApproximation:
    return GaussianApproximation(*(np.where(which, new.T, old.T).T for new, old in zip(theirs, rest, strict=True)))
