"""The size of the noise in each reading, estimated from the residuals of a fit.

Least squares with equal weights gives the right standard errors only if all readings are equally
noisy. These tests say when they are not.
"""

import numpy as np

from .._arrays import Floats

# The chance that equally noisy readings are taken for unequal. It is small, so that such readings
# get the estimates of ordinary least squares.
_SIGNIFICANCE = 1e-3
MOST_REWEIGHTINGS = 6  # The weights hardly change after the second or third.
SETTLED = 0.05  # a relative change in the weights that moves no estimate by 0.1 standard errors


def differ(deviations: Floats, freedoms: Floats) -> bool:
    """Whether estimates with those degrees of freedom are of unequal deviations, by Bartlett."""
    variances = (deviations / deviations.max()) ** 2
    pooled = np.average(variances, weights=freedoms)
    return _is_significant(float(freedoms @ np.log(pooled / variances)), deviations.size - 1)


def growth_of_noise(residuals: Floats, magnitudes: Floats) -> tuple[float, bool]:
    """Return the likeliest power p, from 0 to 1, for noise that is proportional to magnitude^p.

    The second result says whether that is significantly likelier than noise of one size.
    """
    logs, powers = np.log(magnitudes), np.linspace(0, 1, 21)
    scaled = residuals * np.exp(-np.outer(powers, logs - logs.mean()))
    deviances = 2 * residuals.size * np.log(np.linalg.norm(scaled, axis=1))
    best = deviances.argmin()
    return float(powers[best]), _is_significant(float(deviances[0] - deviances[best]), 1)


def _is_significant(chi_square: float, freedom: int) -> bool:
    from scipy.special import chdtrc

    return bool(chdtrc(freedom, chi_square) < _SIGNIFICANCE)
