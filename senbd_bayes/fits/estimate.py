"""The results of maximising, as users see them."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd


class Criteria(NamedTuple):
    """AIC and BIC; `note` says why they are NaN, or doubtful."""

    aic: float
    bic: float
    note: str = ""


@dataclass(frozen=True, repr=False)
class MapEstimate:
    """The mode of the posterior, in the parameters that the priors are stated on.

    Attributes
    ----------
    params : pandas.Series
        The estimates in both parametrisations, with `nu` and `steady_mean`.
    log_likelihood : float
        The log-likelihood at `params`.
    max_log_likelihood : float
        The maximum of the log-likelihood; the same under ``priors="uniform"``.
    aic, bic : float
        From `max_log_likelihood`, whatever the priors. An estimate on a bound counts as a
        parameter; a fixed one does not.
    at_bound : tuple of str
        The estimates that lie on an edge of their range or of their prior's.
    notes : tuple of str
        What each such edge means.
    """

    params: pd.Series
    log_likelihood: float
    max_log_likelihood: float
    aic: float
    bic: float
    at_bound: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        criteria = (
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        )
        table = self.params.to_string(float_format="{:.5g}".format)
        return "\n".join([f"MAP estimate: {criteria}", table, *self.notes])
