"""What the study of doses and ranks takes from the private modules. It serves only to save time.

Every draw goes through the package's own engine and variance. The Fourier inversion, which gives m
and the propensities, is remembered, and a fit stops as soon as its bound is surely not too high.
"""

from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from unittest.mock import patch

import numpy as np

from agnostic_interference import _pipeline
from agnostic_interference._arrays import divide
from agnostic_interference._design.draws import Assignment
from agnostic_interference._inference import analysis
from agnostic_interference._inference.methods.dose_score import DoseScore, _Variances
from agnostic_interference._inference.methods.search import Search
from agnostic_interference._inference.methods.threshold_doses import threshold_covariance
from agnostic_interference._moments.doses import closed_form, fourier
from agnostic_interference._moments.moments import DoseMoments

from .library import Engine, KeptProbabilities, Stopped


class KeptSpreads:
    """In place of `spread`. A unit's law is known again by its mean and variance.

    The first two calls are kept. They hold each unit's law under both of its own treatments.
    """

    def __init__(self):
        self._kept = []

    def __call__(self, parts, **options):
        above, squares = np.full(parts.size, np.nan), np.empty((parts.size, 2))
        for mean, variance, found in self._kept:
            same = np.abs(parts.mean - mean) + np.abs(parts.variance - variance) < 1e-12
            above, squares = (
                np.where(same, found.above, above),
                np.where(same[:, None], found.squares, squares),
            )
            if not np.isnan(above).any():
                return replace(found, above=above, squares=squares)
        found = fourier.spread(parts, **options)
        if len(self._kept) < 2:
            self._kept.append((parts.mean, parts.variance, found))
        return found


class KeptDoses(KeptProbabilities):
    """All assignments share the `populations`."""

    def __init__(self, populations, *arguments):
        super().__init__(*arguments)
        self._populations = populations

    @property
    def doses(self):
        return self._doses

    def dose_moments(self, rows):
        if (key := rows.tobytes()) not in self._kept:
            self._kept[key] = super().dose_moments(rows)
        return self._kept[key]


class DoseEngine(Engine):
    """For a dose, or for ranks under any contrast."""

    def __init__(self, model):
        super().__init__(model)
        self._spreads, self._populations, self.recentred = KeptSpreads(), {}, None
        self._covariances = {}

    def assign(self, treated, saturation):
        """Give each unit's arm. A dose's `recentred` is (c - mu) / m, and 0 if not compared."""
        if self._specification.has_bar or not self._specification.dose:
            self._covariances = {}
        if not self._specification.dose:
            return super().assign(treated, saturation)
        self._assignment = Assignment(treated.astype(np.int8), saturation)
        term = self._experiment, self._specification, self._assignment, self._settings
        self._kept = KeptDoses(self._populations, *term)
        with patch.object(closed_form, "spread", self._spreads):
            doses = self._kept.doses
        self.recentred, compared = np.zeros((2, len(treated)))
        self.recentred[self._kept.rows] = divide(doses.excess, doses.scale)
        compared[self._kept.rows] = doses.compared
        return np.where(compared > 0, self.recentred > 0, -1)

    @contextmanager
    def reusing_probabilities(self):
        """The checks of the data are skipped too, since their warnings are not counted."""
        with ExitStack() as stack:
            stack.enter_context(super().reusing_probabilities())
            stack.enter_context(patch.object(_pipeline, "run_checks", lambda *_: []))
            yield

    def method(self, cov_type, values, levels, covariates):
        return DoseScore.label

    def _started(self, setting, population, outcome, settings):
        source, dose = self._source, self._specification.dose
        moments = (source.dose_moments if dose else source.moments)(population.rows)
        try:
            with patch.object(analysis, "_fitted", lambda _, *given: Stopped.stop(*given)):
                analysis.analyse(setting, population, moments, outcome, DoseScore, settings)
        except Stopped as stopped:
            return StartedDose(*stopped.args, *self._covariance(*stopped.args))
        raise AssertionError("The analysis did not stop at its method.")

    def _covariance(self, case, moments):
        """K, which all outcomes share, and the places in it of the analysed units."""
        rows, dose = case.arms.rows, self._specification.dose
        if (key := None if dose else rows.tobytes()) not in self._covariances:
            self._covariances[key] = (
                self._source.doses.covariance
                if dose
                else threshold_covariance(case, moments.pooled)
            )
        return self._covariances[key], self._source.rows.searchsorted(rows) if dose else slice(None)


class StartedDose:
    """A row whose bound has yet to be found."""

    def __init__(self, case, moments, covariance, places):
        self._case, self._moments, self._covariance, self._places = (
            case,
            moments,
            covariance,
            places,
        )
        dose = isinstance(moments, DoseMoments)
        self.estimate = case.estimates.max()
        self.approximate = bool((covariance if dose else moments).approximation)

    @cached_property
    def _least_variance(self):
        """The method with e'Ke for every variance and no allowance for jumps, which only add."""
        case, omega = self._case, self._case.arms.recentring.compared
        centred = _Variances(case, self._covariance)._less_fit(case.filled.astype(float), omega)
        e = np.zeros((len(self._covariance.variance), centred.shape[1]))
        e[self._places] = omega[:, None] * centred
        null = np.maximum((e * self._covariance.matrix.times(e)).sum(axis=0), 0)
        return Search(DoseScore(case, null, null, 0 * null, 0 * null))

    def score_ceiling(self, alpha):
        """An upper limit on the bound, at the cost of one product with K."""
        return self._least_variance.best(alpha)[1].lower

    def bound(self, alpha):
        return Search(analysis._fitted(DoseScore, self._case, self._moments)).best(alpha)[1].lower

    def exceeds(self, method, limit, alpha):
        return self.bound(alpha) > limit
