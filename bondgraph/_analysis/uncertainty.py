"""What the slopes and the residuals of a fit say of its values: their errors, and which are not identifiable."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from bondgraph._numeric.calls import Array

_SHARE = 2e-3  # of an unknown in a direction that the data do not see, above which it is not identified
_PLAIN = 0.25  # the least sum of squared correlations that is worth telling, however long the log


class Information:
    """The weighted slopes of a fit, split into what they determine and what they leave open.

    `accuracy` is that of the slopes, as a share. `idle` marks the unknowns that change the readings by less than that.
    """

    def __init__(self, slopes: Array, readings: Array, accuracy: float) -> None:
        lengths = np.linalg.norm(slopes, axis=0)
        self.idle = lengths <= 1e-3 * accuracy * np.linalg.norm(readings)
        self._lengths = np.where(self.idle, 1.0, lengths)
        unit = np.where(self.idle, 0.0, slopes / self._lengths)
        padded = np.vstack((unit, np.zeros((max(0, unit.shape[1] - len(unit)), unit.shape[1]))))
        left, values, right = np.linalg.svd(padded, full_matrices=False)
        self.rank = int((values > accuracy).sum())
        self._left, self._values = left[: len(unit), : self.rank], values[: self.rank]
        self._seen, self._unseen = right[: self.rank], right[self.rank :]

    def steadied(self) -> Array:
        """The slopes without their noise, above rows that keep a step out of the directions that are unseen."""
        seen = (self._left * self._values) @ self._seen * self._lengths
        unseen = np.linalg.qr((self._unseen / self._lengths).T)[0].T * self._lengths.max()
        return np.vstack((seen, unseen, np.zeros(self._seen.shape)))

    def tangled(self) -> list[tuple[list[int], int]]:
        """The groups of unknowns that can change together and fit as well, each with how many ways they have to."""
        projector = self._unseen.T @ self._unseen
        involved = (np.sqrt(np.abs(np.diag(projector))) > _SHARE) & ~self.idle
        labels = connected_components((np.abs(projector) > _SHARE**2) & involved & involved[:, None])[1]
        groups = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels[involved])]
        return [(group.tolist(), max(1, round(np.diag(projector)[group].sum()))) for group in groups]

    def errors(self, variances: Array) -> Array:
        """The standard errors, if each weighted residual has that variance. They ignore what is unseen."""
        gains = self._seen.T / self._values @ self._left.T
        return np.asarray(np.sqrt(gains**2 @ variances) / self._lengths)


def correlation_length(residuals: Array) -> float:
    """How many successive residuals count as one independent one, by the initial positive sequence of Geyer (1992)."""
    count, centred = len(residuals), residuals - residuals.mean() if len(residuals) else residuals
    if count < 8 or not centred.any():
        return 1.0
    pairs = _correlations(centred)[: count - count % 2].reshape(-1, 2).sum(axis=1)
    pairs = pairs[: np.argmax(np.append(pairs, 0.0) <= 0)]
    return max(1.0, float(2 * np.minimum.accumulate(pairs).sum() - 1))


def follows_pattern(residuals: Array) -> bool:
    """Whether they are plainly not white noise about zero (Box and Pierce, 1970). It sees offsets and oscillations."""
    if (lags := min(20, len(residuals) // 4)) < 2 or not residuals.any():
        return False
    strength = float((_correlations(residuals)[1 : lags + 1] ** 2).sum())
    return strength > max(_PLAIN, float(chdtri(lags, 1e-5)) / len(residuals))


def _correlations(values: Array) -> Array:
    products = np.fft.irfft(np.abs(np.fft.rfft(values, 2 * len(values))) ** 2)[: len(values)]
    return np.asarray(products / products[0])
