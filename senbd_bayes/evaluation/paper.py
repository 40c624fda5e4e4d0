"""The paper's Tables I to III, for any table of counts."""

import warnings
from collections.abc import Hashable
from typing import Any

import pandas as pd

from senbd_bayes.data.notices import listing
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.models.single import NBD, SENBD, Hawkes, SeriesModel

_COLUMNS = {
    SENBD: ["K0", "L0", "omega", "beta", "steady_mean", "nu"],
    Hawkes: ["M0", "L0", "beta", "steady_mean", "nu"],
    NBD: ["K0", "omega", "steady_mean"],
}


def _warn_of_pasts(models: dict[Hashable, SeriesModel]) -> None:
    if names := [str(name) for name, model in models.items() if model.definition.overlooks_past]:
        warnings.warn(
            "The paper's empty history puts nu too low where a series was under way before its "
            f"first count, as here: {listing(names)}. "
            'SENBD(counts, history="ongoing") fits that past.',
            ReliabilityWarning,
            stacklevel=3,
        )


def paper_tables(counts: Any) -> dict[str, pd.DataFrame]:
    """Make Tables I to III of Hisakado, Hattori and Mori from maximum-likelihood fits.

    Parameters
    ----------
    counts : Series, DataFrame or dict of Series
        The series; those of a dictionary may cover different periods.

    Returns
    -------
    dict of pandas.DataFrame
        ``"I"``, the estimates of SE-NBD and Hawkes; ``"II"``, those of NBD; and ``"III"``, the
        three AICs. Each has a row for each series. The paper's M0/K0 is `omega`, and its v-bar is
        `steady_mean`. An infinite `beta` means no memory past one period.

    Warns
    -----
    ReliabilityWarning
        If a series was clearly under way before its first count. As in the paper, every history
        is empty, which lowers the nu of such a series.
    """
    if not isinstance(counts, dict | pd.DataFrame):
        counts = {getattr(counts, "name", None) or "counts": counts}
    names = list(counts.keys())
    estimates, criteria = {}, {}
    for model, columns in _COLUMNS.items():
        models = {name: model(counts[name], priors="uniform") for name in names}
        modes = [each.find_map() for each in models.values()]
        if model is SENBD:
            _warn_of_pasts(models)
        estimates[model.title] = pd.DataFrame([mode.params[columns] for mode in modes], index=names)
        criteria[model.title] = [mode.aic for mode in modes]
    unexcited = estimates.pop(NBD.title)
    return {
        "I": pd.concat(estimates, axis=1),
        "II": unexcited,
        "III": pd.DataFrame(criteria, index=names),
    }
