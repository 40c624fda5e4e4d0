"""Whether the data shows any excitation at all.

A posterior interval cannot say: nu is positive in every draw, so its interval never holds zero.
"""

from typing import NamedTuple

import numpy as np

from senbd_bayes.fits.protocol import Definition
from senbd_bayes.models.count_recipe import CountRecipe

# The log-likelihood that freeing nu and the kernel must gain. The kernel is unidentified when there
# is no excitation, so no chi-squared law applies; the calibration measures the false claims.
REQUIRED_GAIN = 3.0


class Evidence(NamedTuple):
    """The gain in maximum log-likelihood over the model without excitation, and the verdict."""

    gain: float
    found: bool


def excitation_evidence(spec: Definition) -> Evidence | None:
    """Test a model against itself with nu at zero; None if nu is not estimated."""
    free = {parameter.natural_name: parameter for parameter in spec.free}
    if (
        not isinstance(spec, CountRecipe)
        or spec.kernel is None
        or (name := spec.strength) not in free
    ):
        return None
    shape = {spec.kernel.parameter: spec.kernel.fitted.starts[0]} if spec.kernel.fitted else {}
    without = spec.maximise_likelihood({name: 0.0} | shape)
    gain = max(spec.most_likely.log_density - without.log_density, 0.0)
    required = REQUIRED_GAIN
    if spec.record.series_dims:
        from scipy.stats import chi2

        # Taking every parameter as unbounded errs on the side of no claim.
        required = chi2.isf(0.05, np.sum(free[name].allowed) + len(spec.record.series)) / 2
    return Evidence(gain, bool(gain > required))
