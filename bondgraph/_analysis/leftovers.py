"""What the residuals of a fit show to be wrong with it, in sentences."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bondgraph._analysis.descent import Descent
from bondgraph._analysis.misfit import Misfit
from bondgraph._analysis.uncertainty import follows_pattern
from bondgraph._errors import listing
from bondgraph._numeric.calls import Array

_EXACT = 1e-4  # of a sensor's swing: smaller residuals are the solver's own
_FAR = 12.0  # times the median residual, which is 8 standard deviations of Gaussian noise
_DOUBT = "It may lack something, or this may be a local optimum"


def residual_notes(misfit: Misfit, descent: Descent, gaps: Array) -> Iterator[str]:
    rmse, lengths, names = descent.rmse(gaps), descent.lengths(gaps), misfit.outputs
    inexact = np.flatnonzero(rmse > _EXACT * descent.swings).tolist()
    patterned = [
        k for k in inexact if (lengths[misfit.channels == k] >= 2).any() or follows_pattern(gaps[misfit.channels == k])
    ]
    if poor := [k for k in patterned if rmse[k] > descent.swings[k] / 2]:
        yield (
            f"The model misses much of what {listing(names[k] for k in poor)} does: the RMSE is over half the spread "
            f"of the readings. {_DOUBT}."
        )
    if inexact and (length := np.median(lengths)) >= 2:
        yield (
            f"The residuals are not white noise: about {length:.0f} in a row count as one. The intervals are "
            "widened for that, but cannot allow for a wrong model or a local optimum."
        )
    elif others := [k for k in patterned if k not in poor and follows_pattern(gaps[misfit.channels == k])]:
        yield (
            f"The model leaves a pattern in the residuals of {listing(names[k] for k in others)}. {_DOUBT}, and the "
            "intervals cannot allow for either."
        )
    for k in inexact:
        if rmse[k] > 2 * descent.given[k]:
            yield f"The RMSE of '{names[k]}' is {rmse[k] / descent.given[k]:.2g} times the noise given for it."
        yield from _outliers(misfit, gaps, k)


def _outliers(misfit: Misfit, gaps: Array, channel: int) -> Iterator[str]:
    rows = np.flatnonzero(misfit.channels == channel)
    sizes = np.abs(gaps[rows])
    far = sizes > _FAR * np.median(sizes)
    if 0 < far.sum() <= max(1, len(rows) / 20) and sizes[far] @ sizes[far] > sizes @ sizes / 2:
        worst = rows[np.argmax(sizes)]
        yield (
            f"{far.sum()} reading(s) of '{misfit.outputs[channel]}' outweigh all the others. "
            f"{misfit.experiments[misfit.logs[worst]].source} has the worst, {misfit.readings[worst]:g}, at "
            f"{misfit.times[worst]:g} s from its start. Blank any that are false, and fit again."
        )
