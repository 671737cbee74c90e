"""How patients differ: normal random effects u = L z, for standard normal z."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations
from typing import Any


@dataclass(frozen=True)
class Population:
    """The random effects, in `blocks` of correlated ones."""

    blocks: tuple[tuple[str, ...], ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters that have a random effect, in the order of every vector `z`."""
        return tuple(chain(*self.blocks))

    @cached_property
    def correlations(self) -> dict[tuple[str, str], str]:
        """The parameter of each correlated pair.

        Past a block's first effect it is the partial correlation given the earlier ones. These vary freely, whereas
        plain correlations must form a positive definite matrix.
        """
        return {
            (a, b): f"{'corr' if a == block[0] else 'partial_corr'}_{a}_{b}"
            for block in self.blocks
            for a, b in combinations(block, 2)
        }

    @cached_property
    def spreads(self) -> frozenset[str]:
        """The names of the sds and the correlations."""
        return frozenset([*(f"sigma_{name}" for name in self.names), *self.correlations.values()])

    def factor(self, x: Any, index: dict[str, int], xp: Any) -> list[dict[int, Any]]:
        """The non-zero entries of each row of L, by column, from the working values `x`.

        A correlation is the sine of an angle θ. Row i is σᵢ (sin θ₁, cos θ₁ sin θ₂, ..., cos θ₁ ... cos θᵢ₋₁), which
        has the length σᵢ for any angles.
        """
        rows: list[dict[int, Any]] = []
        for number, name in enumerate(self.names):
            row = {}
            remainder = x[index[f"sigma_{name}"]]
            for column, other in enumerate(self.names):
                if (other, name) in self.correlations:
                    angle = x[index[self.correlations[other, name]]]
                    row[column] = remainder * xp.sin(angle)
                    remainder = remainder * xp.cos(angle)
            rows.append({**row, number: remainder})
        return rows
