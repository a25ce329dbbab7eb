"""The moments of the paper's variance estimator, taken literally from draws of the design."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array

_CHUNK_CELLS = 2**22


@dataclass(frozen=True)
class LiteralMoments:
    """Sums over `draws` draws for the active units.

    `weights` and `products` sum v_i and v_i v_j where T is as observed. `together` counts the draws
    in which both units have their observed T and arm.
    """

    draws: int
    weights: Array
    products: Array
    together: Array

    @classmethod
    def of(cls, as_observed: Array, inverse: Array, arm: Array, scale: Array) -> LiteralMoments:
        """From which units (rows) are as observed in which draws, and N / Nhat by arm and draw."""
        n, draws = as_observed.shape
        weights, products, together = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
        step = max(_CHUNK_CELLS // max(n, 1), 1)
        for start in range(0, draws, step):
            hits = as_observed[:, start : start + step].astype(np.float32)
            v = hits * inverse[:, None] * scale[arm, start : start + step]
            weights += v.sum(axis=1)
            products += v @ v.T
            together += hits @ hits.T
        return cls(draws, weights, products, together)

    def covariance_over_chance(self) -> Array:
        """The paper's C_ij / P_ij, without the first-order bias of dividing by a count.

        That bias is tiny in each pair, but has one sign in all of them, so it would come to rival
        the variance itself and make the bound too high.
        """
        together = np.maximum(self.together, 1)
        alone = 1 / together.diagonal()
        bias = 1 / together + together * np.outer(alone, alone) - alone[:, None] - alone
        separately = np.outer(self.weights, self.weights) / self.draws / (1 + bias)
        return (self.products - separately) / together

    def plus(self, other: LiteralMoments, sign: int = 1) -> LiteralMoments:
        """With other draws added, or taken away."""
        return LiteralMoments(
            self.draws + sign * other.draws,
            self.weights + sign * other.weights,
            self.products + sign * other.products,
            self.together + sign * other.together,
        )
