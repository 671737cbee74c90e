"""The population's side of a model, in NumPy: how each patient's own values follow from x and from z.

A *member* is one patient in one class. Without a mixture, the members are the patients. A member's own values are

    v = X x + (L(x) z, 0, 0)

They come in the order: those with a random effect, the others that enter the solve, and the errors' parameters.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from jaxtyping import Float

from il7jax._estimators.records import Derivatives
from il7jax._marginal.packed import PackedCohort, Vector


class Members:
    """A cohort's members, patient by patient.

    Attributes:
        solved: the indices in x of the own values that enter the solve. The first `effects` have a random effect.
        errors: the indices of the errors' parameters.
        design: X, as [members, own values, active parameters].
    """

    def __init__(self, packed: PackedCohort) -> None:
        self.packed, self.system, density = packed, packed.system, packed.density
        classes, self.active = packed.system.classes, list(density.active)
        self.classes, self.effects = len(classes.names) if classes else 1, len(density.random)
        self.patient = np.repeat(np.arange(len(packed.design.ids)), self.classes)
        own = replace(density, active=classes.first_of(density.active)) if classes else density
        self.solved, self.errors = [*density.random, *own.others], list(chain(*self.system.errors))
        self._terms = packed.design.baseline()[self.patient]
        columns = np.array([self.values(way) for way in np.eye(len(self.system.names))[self.active]])
        self.design = np.moveaxis(columns.reshape(-1, len(self), len(self.system.names)), 0, -1)
        self.design = self.design[:, self.solved + self.errors]
        # An error's parameter that has a random effect is moved as one of those.
        self.design[:, [len(self.solved) + n for n, index in enumerate(self.errors) if index in self.solved]] = 0.0
        self._ranks = _ranks(packed)[self.patient] * self.classes + np.arange(len(self)) % self.classes

    def __len__(self) -> int:
        return len(self.patient)

    def values(self, x: Vector) -> Float[np.ndarray, "members parameters"]:
        """All the working values at z = 0. A constant covariate's shift is added to its parameter."""
        values = self.of_members(self.system.by_class(x))
        shifted = values.copy()
        for term, coefficient, index in self.packed.density.folds:
            shifted[:, index] += values[:, coefficient] * self._terms[:, term]
            shifted[:, coefficient] = 0.0
        return shifted

    def of_members(self, of_classes: np.ndarray) -> np.ndarray:
        return of_classes[np.arange(len(self)) % self.classes]

    def factor(self, x: Vector) -> Float[np.ndarray, "members effects effects"]:
        return self.of_members(self._factors(x))

    def factor_derivatives(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        """∂L as [classes, active, effects, effects], and ∂²L with one more axis over the active parameters.

        An entry of L is linear in an sd, and a sine or cosine of each angle. So its derivative is exactly half of its
        change between x - s and x + s, where s is 1 for an sd and π/2 for an angle.
        """
        names = np.array(self.system.scale_names)[self.active]
        spreads = np.flatnonzero(np.isin(names, ("sd", "correlation")))
        sizes = np.where(names[spreads] == "sd", 1.0, np.pi / 2)
        shifts = np.eye(len(x))[self.active][spreads] * sizes[:, None] * np.array([1.0, -1.0])[:, None, None]
        once, twice = self._factors(x + shifts), self._factors(x + shifts[:, None, :, None] + shifts[:, None])
        first = np.zeros((len(self.active), *once.shape[2:]))
        second = np.zeros((len(self.active), *first.shape))
        first[spreads] = (once[0] - once[1]) / 2
        second[np.ix_(spreads, spreads)] = (twice[0, 0] - twice[0, 1] - twice[1, 0] + twice[1, 1]) / 4
        return np.moveaxis(first, 1, 0), np.moveaxis(second, 2, 0)

    def _factors(self, xs: Float[np.ndarray, "*points parameters"]) -> np.ndarray:
        own = self.system.by_class(np.moveaxis(xs, -1, 0))
        factors = np.zeros((*xs.shape[:-1], self.classes, self.effects, self.effects))
        for number, row in enumerate(self.system.population.factor(np.moveaxis(own, 0, -1), self.system.index, np)):
            for column, entry in row.items():
                factors[..., number, column] = entry
        return factors

    def rotations(self, seed: int) -> Float[np.ndarray, "members effects effects"]:
        """A random orthogonal matrix for each member. It depends on neither the patients' order nor the units."""
        return _rotations(len(self), self.effects, seed)[self._ranks]

    def shifts(self, seed: int) -> Float[np.ndarray, " members"]:
        """A random number from -1 to 1 for each member, which is as invariant as their rotation."""
        return np.random.default_rng(seed).uniform(-1, 1, len(self))[self._ranks]

    def of_patients(self, x: Vector, found: Derivatives) -> Derivatives:
        """The patients' likelihoods from their members'. See `_estimators/classes.py` for the formulas."""
        if (classes := self.system.classes) is None:
            return found
        each: Any = Derivatives(*(None if a is None else a.reshape(-1, self.classes, *a.shape[1:]) for a in found))
        shares = np.array(classes.log_shares(x, np))
        loglik = np.logaddexp.reduce(shares + each.loglik, 1)
        chances = np.nan_to_num(np.exp(shares + each.loglik - loglik[:, None]))
        pooled = Derivatives(loglik, each.lost @ np.exp(shares), chances=chances)
        if each.scores is None:
            return pooled
        # Class c takes the share σ(xᶜ) of what the earlier classes leave, each of which leaves 1 - σ of its own.
        logits, taken = np.equal.outer(classes.shares, self.active), 1 / (1 + np.exp(-x[list(classes.shares)]))
        reached = np.tri(self.classes, self.classes - 1)
        slopes = each.scores + (np.eye(*reached.shape) - reached * taken) @ logits
        bends = each.hessians - ((reached * taken * (1 - taken)) @ logits)[..., None] * np.eye(len(self.active))
        possible = chances[..., None] > 0
        slopes, bends = np.where(possible, slopes, 0.0), np.where(possible[..., None], bends, 0.0)
        scores = (chances[..., None] * slopes).sum(1)
        hessians = (chances[..., None, None] * (bends + slopes[..., None] * slopes[:, :, None])).sum(1)
        return pooled._replace(scores=scores, hessians=hessians - scores[..., None] * scores[:, None])


@lru_cache(maxsize=8)
def members_of(packed: PackedCohort) -> Members:
    return Members(packed)


def _ranks(packed: PackedCohort) -> np.ndarray:
    samples, count = packed.design.samples, len(packed.design.ids)
    values = np.nan_to_num(samples["value"], posinf=0.0, neginf=0.0) * (samples["output"] == samples["output"].min())
    keys = (samples["time"], values * samples["time"], values)
    sums = [np.bincount(samples["patient"], key, count).astype(np.float32) for key in keys]
    return np.argsort(np.lexsort(sums))


@lru_cache(maxsize=16)
def _rotations(count: int, effects: int, seed: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(count, effects, effects)))[0]
