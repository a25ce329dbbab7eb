"""The bound for doses and ranks, from a listing of every assignment, apart from the package."""

import numpy as np
from scipy.optimize import brentq, root
from scipy.stats import norm


class Doses:
    """`dose`, `given` (any codes for T) and `meets` (R) are units by the draws of the listing."""

    def __init__(self, chance, observed, dose, given, meets):
        self.units, rows = [], []
        for i, (c, t, r) in enumerate(zip(dose, given, meets)):
            by_t = {}
            for value in set(t):
                mass = chance * (t == value) * r
                if mass.sum() > 0:
                    excess = c - mass @ c / mass.sum()
                    excess *= np.abs(excess) > 1e-9
                    m, share = (
                        mass @ np.maximum(excess, 0) / mass.sum(),
                        mass.sum() / chance[t == value].sum(),
                    )
                    if m > 0:
                        squares = [
                            mass @ np.maximum(s * excess / m, 0) ** 2 / mass.sum() / share
                            for s in (-1, 1)
                        ]
                        by_t[value] = excess / m, (t == value) & r, r[observed] / share, m, squares
            if len(by_t) == len(set(t)):
                self.units.append(i)
                rows.append(by_t[t[observed]])
        self.n = len(rows)
        if not rows:
            return
        d, event, self.omega, self.m, self.squares = map(np.array, zip(*rows))
        event = event * (self.omega > 0)[:, None]
        both = (event * chance) @ event.T
        both[both == 0] = np.inf
        self.k = (event * d * chance) @ (event * d).T / both
        self.shift = (event * d * chance) @ event.T / both
        self.g, self.can_fail = self.omega * d[:, observed], not meets[self.units].all()


def residual(y, x, weights):
    root_weights = np.sqrt(weights)
    return y - x @ np.linalg.lstsq(x * root_weights[:, None], y * root_weights, rcond=None)[0]


def mid_rank(values, among, weights):
    return ((values[:, None] > among) + (values[:, None] == among) / 2) @ weights / weights.sum()


def ratio(top, bottom):
    return top / bottom if bottom > 1e-12 else 0.0


class DenseDose:
    """One direction, `sign`, of one analysis. Arrays are by analysed unit; `y` is NaN if missing.

    `loads` is units by clusters: the weights of a `dose(...)`.
    """

    def __init__(
        self, truth, y, sign, *, ranked=False, part=None, clusters=None, loads=None, x=None
    ):
        self.truth, self.ranked, self.loads, g, n = truth, ranked, loads, truth.g, truth.n
        part = np.zeros(n) if part is None else part
        self.cluster = (
            np.arange(n) if clusters is None else np.unique(clusters, return_inverse=True)[1]
        )
        against = np.where((g > 0) == (sign > 0), *((-np.inf, np.inf) if ranked else (0, 1)))
        missing, y = np.isnan(y), np.where(np.isnan(y), against, y)
        e, r, calibrated, halfway = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros((2, n))
        free = missing & (truth.omega > 0) & (np.abs(g) <= truth.omega / 4)
        self.h = self.contrast = 0
        self.factor = 1
        for value in np.unique(part):
            own = part == value
            arms, seen = [own & (g < 0), own & (g > 0)], own & (truth.omega > 0)
            if not all(arm.any() for arm in arms):
                continue
            design = np.ones((n, 1))
            for column in () if x is None else [*x.T, *truth.squares.T]:
                wider = np.column_stack([design, column])
                if np.linalg.matrix_rank(wider[own], 1e-8) == wider.shape[1]:
                    design = wider
            b = [self._rake(design, own, np.abs(g) * arm) for arm in arms]
            ranks = [mid_rank(y, y, weights) for weights in b]
            f = (ranks[0] + ranks[1]) / 2 if ranked else y
            h, delta = 2 / sum(1 / np.abs(g[arm]).sum() for arm in arms), (b[1] - b[0]) @ f
            self.h, self.contrast = self.h + h, self.contrast + sign * h * delta
            r[seen] = residual(f, design, truth.omega * own)[seen]
            e[seen] = calibrated[seen] = (truth.omega * r)[seen]
            for k, weights in enumerate((truth.omega, np.abs(g))):
                halfway[k, seen] = (
                    truth.omega * residual(np.where(free, 0.5, f), design, weights * own)
                )[seen]
            for a, arm in enumerate(arms):
                r[arm] = (
                    residual(ranks[1 - a] if ranked else f, design, b[a])[arm] + (a - 0.5) * delta
                )
                calibrated[arm] *= h * b[a][arm] / np.abs(g[arm])
                totals, m = np.bincount(self.cluster, b[a]), own.sum()
                size = min(1 / (totals @ totals), m**2 / np.minimum(truth.squares[own, a], m).sum())
                self.factor = max(self.factor, size / (size - design.shape[1] + 1))
        k, w = truth.k, truth.omega * free
        forms = [0, e @ k @ e] + [calibrated @ k @ calibrated] * (x is not None)
        forms += [v @ k @ v + w @ np.abs(k @ v) + w @ k @ w / 4 for v in halfway] * bool(free.any())
        self.null, self.jump, self.observed_jump = (
            max(forms),
            self._jump(e),
            self._jump(truth.omega * r),
        )
        seen, apart = truth.omega > 0, self.cluster[:, None] != self.cluster
        standard = np.zeros(n)
        standard[seen] = np.abs(g[seen]) / truth.omega[seen] / np.sqrt(np.diag(k)[seen])
        hs, sums = (
            [truth.omega * r * standard**power for power in range(3)],
            np.bincount(self.cluster, g * r),
        )
        robust = sums @ sums + max(v @ (k * apart) @ v for v in hs)
        robust += 2 * max(hs[2] @ (truth.shift * apart) @ (g * r), 0) * truth.can_fail
        self.observed = max(robust, hs[0] @ k @ hs[0])
        self.difference = sign * ratio(self.contrast, self.h)
        share = max(sign * self.difference, 0)
        self.estimate = 1 - np.sqrt(max(1 - 2 * share, 0)) if ranked else share

    @staticmethod
    def _rake(design, own, prior):
        def weights(tilt):
            return prior * np.exp(design @ tilt) / prior.sum()

        start = np.zeros(design.shape[1])
        return weights(
            root(lambda t: weights(t) @ design - design[own].mean(axis=0), start, tol=1e-13).x
        )

    def _jump(self, e):
        truth = self.truth
        flip = np.abs(truth.k @ e)
        first = ratio(np.abs(e) @ flip**2, np.abs(e) @ flip)
        if self.loads is not None:
            d = np.abs((e / truth.m) @ self.loads)
            first = min(first, ratio((d**3).sum(), d @ d))
        x = np.abs(np.bincount(self.cluster, truth.g * e / np.maximum(truth.omega, 1)))
        return max(first, ratio((x**3).sum(), x @ x))

    def excess(self, t, z):
        n = self.truth.n
        along = t / (n * self.estimate)
        variance = self.factor * (self.null + along * max(self.observed - self.null, 0))
        jump = self.jump**2 + along * max(self.observed_jump**2 - self.jump**2, 0)
        return (
            self.contrast
            - t
            + self.ranked * t * t / (2 * n)
            - z * np.sqrt(variance + z * z * jump / 4)
        )

    def lower(self, z):
        """As a share."""
        n = self.truth.n
        if self.estimate < 1e-12 or self.excess(0, z) <= 0:
            return 0.0
        if self.excess(n * self.estimate, z) > 0:
            return self.estimate
        return brentq(self.excess, 0, n * self.estimate, (z,), xtol=1e-11) / n

    def pvalue(self, tails):
        if self.estimate < 1e-12:
            return 1.0
        return tails * norm.sf(brentq(lambda z: self.excess(0, z), 0, 1e4))
