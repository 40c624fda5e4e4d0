"""Who drives whom, from the draws of a branching matrix."""

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.fits.draws import Draws, median_and_interval


def total_impact(draws: Draws) -> xr.DataArray:
    """See `Fit.total_impact`."""
    if draws.definition.dims("branching") != ("target", "source"):
        raise ValueError(
            "This needs a fit of MultiSENBD or MultiHawkes. For one series the total impact of an "
            "event is 1 / (1 - nu)."
        )
    branching, steady = draws.named["branching"], draws.nu < 1
    impact = np.full(branching.shape, np.inf)
    impact[steady] = np.linalg.inv(np.eye(branching.shape[-1]) - branching[steady])
    coords = draws.labels | {dim: draws.definition.coords[dim] for dim in ("target", "source")}
    impact = impact.reshape(*draws.shape, *branching.shape[1:])
    return xr.DataArray(impact, coords, list(coords), name="total_impact")


def rank_sources(draws: Draws, prob: float) -> pd.DataFrame:
    """See `Fit.drivers`."""
    impact = total_impact(draws).to_numpy().reshape(draws.named["branching"].shape)
    others = np.eye(len(impact[0])) == 0
    columns: dict[str, np.ndarray] = {}
    for names, matrix in (
        (("impact", "lower", "upper"), impact),
        (("direct", "direct_lower", "direct_upper"), draws.named["branching"]),
    ):
        caused = np.where(others, matrix, 0).sum(axis=1)
        columns |= dict(zip(names, median_and_interval(caused, prob), strict=True))
    table = pd.DataFrame(columns, index=draws.definition.coords["source"])
    return table.sort_values(["impact", "direct"], ascending=False)
