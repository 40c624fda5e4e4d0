"""Many related series, fitted as one."""

from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.counts import as_count_table
from senbd_bayes.data.neighbours import checked_neighbours
from senbd_bayes.data.notices import listing, notify
from senbd_bayes.data.record import Record
from senbd_bayes.models.count_model import CountModel, checked_parts
from senbd_bayes.models.panel_recipe import PanelRecipe
from senbd_bayes.models.past import check_history, is_ongoing
from senbd_bayes.models.pooling import scale, typical
from senbd_bayes.models.priors import named_in
from senbd_bayes.models.single import NBINGARCH, SENBD, Hawkes
from senbd_bayes.process.distributions import FAMILIES
from senbd_bayes.process.kernels import chosen_kernel

_MODELS: dict[str, Any] = {"moving_shape": SENBD, "poisson": Hawkes, "fixed_shape": NBINGARCH}


class Panel(CountModel[PanelRecipe]):
    r"""Many related series, such as districts, that lend one another strength.

    .. math::
        M_{it} = M_{0i} \frac{e_{it}}{\bar e} + \nu_i E_{it} + \text{spread} \sum_k A_{ik} E_{kt}

    :math:`E_{it}` is the kernel's weighted sum of the earlier counts of series i. All series share
    the kernel, the seasons, the paths, and the covariates with their coefficients. `nu_network` is
    the spectral radius of ``diag(nu) + spread A``, which decides whether the panel is steady.

    Parameters
    ----------
    counts : DataFrame
        A column for each series. One may have gaps or be all zeros. One that starts late, with
        NaN, excites nobody before its first count.
    model : {SENBD, Hawkes, NBINGARCH}
        The distribution of a count given its mean.
    pooling : {"partial", "complete"}
        Under partial pooling each series has its own M0, nu and dispersion. They are log-normal:
        those of `nu` about `nu_typical`, with the scale `nu_sd`. Under complete pooling they are
        equal.
    exposure : Series or DataFrame, optional
        A number for each series by name, or a table like the counts. It multiplies M0, relative to
        its mean over all series and periods.
    neighbours : DataFrame, optional
        The weights A, used as given, with a row for each target and a column for each source.
    priors : None, "uniform" or dict
        As for `SENBD`, on the natural parameters. Under partial pooling ``"nu"`` means
        `nu_typical`, and ``{"nu_sd": 0}`` gives all series one nu; likewise for the others.
    covariates, nu_covariates : optional
        As for `SENBD`. M0 and nu are their values at the covariates' means.
    history : {"auto", "empty", "ongoing"}
        As for `SENBD`; ``"auto"`` goes by the largest count of the first period. All series share
        `past`, as a multiple of each one's own early level. One that starts late has none.
    season, harmonics, drift, nu_season, nu_drift, kernel, presample, absent
        As for `SENBD`.

    Raises
    ------
    DataError
        If the counts, exposure or neighbours cannot be used; it names the series.
    """

    _recipe_class = PanelRecipe

    def __init__(
        self,
        counts: Any,
        model: Any = SENBD,
        pooling: str = "partial",
        *,
        exposure: Any = None,
        neighbours: Any = None,
        covariates: Any = None,
        season: Any = None,
        harmonics: Any = 1,
        drift: bool | str = False,
        nu_season: Any = None,
        nu_covariates: Any = None,
        nu_drift: bool | str = False,
        kernel: Any = "exponential",
        priors: Any = None,
        history: str = "auto",
        presample: int = 0,
        absent: str = "error",
    ) -> None:
        family = next((FAMILIES[name] for name, kind in _MODELS.items() if kind is model), None)
        if family is None:
            raise ValueError(f"model must be the class SENBD, Hawkes or NBINGARCH, not {model!r}.")
        if pooling not in ("partial", "complete"):
            raise ValueError(
                f'pooling must be "partial" or "complete", not {pooling!r}. For none, use fit_many.'
            )
        table = as_count_table(counts, several=True, absent=absent, each_alone=False)
        chosen = "uniform" if isinstance(priors, str) and priors == "uniform" else named_in(priors)
        ongoing = is_ongoing(check_history(history), Record(table), chosen)
        record = Record(table, presample, ("series",), _before_first_count(table, ongoing))
        moving = nu_covariates, nu_season, drift, nu_drift
        parts = checked_parts(
            record, history, exposure, covariates, season, harmonics, *moving, strict=True
        )
        names = ("M0", "nu", family.parameter) if pooling == "partial" else ()
        recipe = PanelRecipe(
            family=family,
            kernel=chosen_kernel(kernel),
            varied=tuple(filter(None, names)),
            neighbours=None
            if neighbours is None
            else checked_neighbours(neighbours, record.series),
            **parts,
        )
        super().__init__(recipe.with_priors(priors, "Panel"))

    @property
    def title(self) -> str:  # type: ignore[override]
        """A name such as ``"SE-NBD panel"``."""
        return f"{_MODELS[self._recipe.family.name].title} panel"

    def log_likelihood(self, **parameters: Any) -> pd.Series:
        """Return ``log p(x_t | past)`` for each scored period, added up over the series.

        Parameters
        ----------
        **parameters : float or array_like
            A value for each parameter that is not fixed. Under partial pooling, M0, nu and the
            dispersion may have one for each series, in order or by name; their typical values and
            scales do not enter the likelihood.
        """
        idle = [of(name) for name in self._recipe.varied for of in (typical, scale)]
        return super().log_likelihood(**dict.fromkeys(idle, 1.0) | parameters)


def _before_first_count(table: pd.DataFrame, ongoing: bool) -> np.ndarray | None:
    """Mark the periods before each series that starts late has begun."""
    waiting = np.logical_and.accumulate(table.isna().to_numpy().T, axis=1)
    if empty := [str(name) for name in table.columns[waiting[:, -1]]]:
        notify(f"There is no count at all for {listing(empty)}, which only the others describe.")
    if ongoing:  # Blank rows at the top make no series late, but are missing counts like any other.
        waiting[~waiting[:, waiting.all(axis=0).argmin()]] = False
    return waiting if waiting.any() else None
