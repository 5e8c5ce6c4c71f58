"""Estimates of how many rows that belong in the answer are still unscored.

A hit is a row that beats the current k-th best. With m hits unscored, about k / (k + m) of the
answer is right. No estimate can see a lone outlier among rows that look like all the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import betaln, chdtrc, expit, logit
from scipy.stats import rankdata

# Having seen no hit does not show that there is none, so half a hit is always granted.
BENEFIT_OF_DOUBT = 0.5
GOOD_ROWS = 100
SLOPE_PENALTY = 1 / 3


def missing_by_cluster(hits: np.ndarray, seen: np.ndarray, remaining: np.ndarray) -> float:
    """Carry each cluster's hit rate over to its unscored rows.

    The rates are drawn towards their common mean as far as the clusters prove alike
    (empirical Bayes). If all are alike, the recall this gives is the share of rows scored.
    """
    if not seen.any():
        return float(remaining.sum())
    rates = hits[seen > 0] / seen[seen > 0]
    mean = np.average(rates, weights=(seen + remaining)[seen > 0])
    mean = min(mean + BENEFIT_OF_DOUBT / seen.sum(), 1 - 1e-9)
    a = np.geomspace(0.02, 1000, 30)[:, None]
    b = a * (1 - mean) / mean
    fit = (betaln(a + hits, b + seen - hits) - betaln(a, b)).sum(axis=1)
    missing = (a + hits) / (a + b + seen) @ remaining
    return float(np.average(missing, weights=np.exp(fit - fit.max())))


def clusters_differ(hits: np.ndarray, seen: np.ndarray) -> bool:
    """Whether hit rates differ among clusters by more than chance would have it."""
    if not hits.any() or np.count_nonzero(seen) < 2:
        return False
    expected = seen[seen > 0] * hits.sum() / seen.sum()
    surprise = (np.square(hits[seen > 0] - expected) / expected).sum()
    return bool(chdtrc(len(expected) - 1, surprise) < 0.01)


@dataclass(frozen=True, eq=False)
class Trial:
    """A round as a test of the guide: how deep it ranked each row, and the merit then found."""

    depths: np.ndarray
    merits: np.ndarray

    @cached_property
    def evidence(self) -> float:
        """The standard errors by which shallower rows did better. Chance gives about zero."""
        shallow, good = -np.log(self.depths), rankdata(self.merits)
        if not (shallow.std() > 1e-9 and good.std()):
            return 0.0
        return float(np.corrcoef(shallow, good)[0, 1] * np.sqrt(len(good)))

    def missing(self, threshold: float, remaining: int, doubt: float) -> float:
        """Carry the round's hit rate down the ranking, over all the rows that it left unscored."""
        offset = len(self.depths) / 10  # The very first places are much alike.
        slope = self._slope(np.log(self.depths + offset), threshold)
        odds = slope * np.log(self.depths + offset)
        hits = np.count_nonzero(self.merits > threshold)
        expected = min(hits + doubt, len(odds) - 1e-3)
        low, high = -40 - odds.max(), 40 - odds.min()
        level = brentq(lambda level: expit(level + odds).sum() - expected, low, high)
        edges = np.geomspace(1, 1 + remaining + len(odds), 200)
        middles = np.sqrt(edges[1:] * edges[:-1])
        return max(
            float(expit(level + slope * np.log(middles + offset)) @ np.diff(edges)) - hits, 0
        )

    def _slope(self, log_depths: np.ndarray, threshold: float) -> float:
        """How fast the odds of a good row fall with depth, less one standard error.

        Late rounds have too few hits to show that, so the round's best rows stand in for them.
        """
        cut = min(threshold, np.sort(self.merits)[-min(GOOD_ROWS, len(self.merits) // 2) - 1])
        good = self.merits > cut if cut < self.merits.max() else self.merits >= cut
        if good.all():
            return 0.0
        slope, chances = _logistic_fit(log_depths - log_depths.mean(), good)
        weights = chances * (1 - chances)
        information = weights @ np.square(log_depths - np.average(log_depths, weights=weights))
        return min(float(slope + (information + SLOPE_PENALTY) ** -0.5), 0.0)


def _logistic_fit(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The slope and the fitted chances. scikit-learn's checks alone would take longer than this."""

    def loss(line: np.ndarray) -> tuple[float, np.ndarray]:
        odds = line[0] + line[1] * x
        errors, pull = expit(odds) - y, SLOPE_PENALTY * line[1]
        value = np.logaddexp(0, odds).sum() - odds @ y + pull * line[1] / 2
        return value, np.array([errors.sum(), errors @ x + pull])

    level, slope = minimize(loss, [logit(y.mean()), 0], jac=True, method="L-BFGS-B").x
    return slope, expit(level + slope * x)


def missing_by_depth(
    trials: Sequence[Trial], threshold: float, remaining: int, doubt: float = BENEFIT_OF_DOUBT
) -> float:
    """The less hopeful of what the last round and the one before it say."""
    last = trials[-1]
    missing = last.missing(threshold, remaining, doubt)
    if len(trials) > 1:
        before = trials[-2].missing(threshold, remaining + len(last.merits), doubt)
        missing = max(missing, before - np.count_nonzero(last.merits > threshold))
    return missing
