"""What the model classes of counts share: checking their arguments, and giving back the counts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.core.arguments import check_count
from senbd_bayes.data.counts import CountData, large_late_starts
from senbd_bayes.data.design import DesignMatrix
from senbd_bayes.data.exposure import checked_exposure
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import listing, notify
from senbd_bayes.models.counts import BuiltInCountSpec
from senbd_bayes.models.course import LinearPredictor, chosen_path
from senbd_bayes.models.model import Model
from senbd_bayes.models.past import check_history


class CountModel[R: BuiltInCountSpec](Model[R]):
    """A model of counts in evenly spaced periods."""

    def __init__(self, spec: R) -> None:
        super().__init__(spec)
        if (missing := spec.data.missing).any():
            first = format_period(spec.data.index[missing.any(axis=0).argmax()])
            notify(
                f"{missing.sum()} of {missing.size} counts are missing, the first at {first}. They "
                "are left out of the likelihood, and excite later periods by their expected value."
            )
        if spec.kernel and spec.requested_history != "empty":
            has_past = spec.past.ongoing & (spec.past.start.units > 0)
            if late := large_late_starts(spec.data, has_past):
                notify(
                    "A series that starts late has no past, and a large first count then lowers "
                    f"its nu. That is so for {listing(list(late))}, the first from "
                    f"{next(iter(late.values()))}. If it was under way, leave out the periods "
                    "before that, or fit it on its own."
                )

    @property
    def counts(self) -> pd.Series | pd.DataFrame:
        """A copy of the counts, as floats with NaN where missing."""
        return self._spec.data.presented(self._spec.data.counts.copy())


def checked_parts(
    data: CountData,
    history: str,
    exposure: Any,
    covariates: Any,
    season: Any,
    harmonics: Any,
    nu_covariates: Any = None,
    nu_season: Any = None,
    drift: Any = False,
    nu_drift: Any = False,
    **of_exposure: Any,
) -> dict[str, Any]:
    """Check the arguments that describe the periods, and return them as fields of a recipe."""
    data = replace(data, presample=check_count("presample", data.presample, minimum=0))
    if exposure is not None:
        given = {"counts": data.values, "presample": data.presample, **of_exposure}
        exposure = checked_exposure(exposure, data.index, data.series, **given)
        if (idle := exposure == 0).any():
            data = replace(data, idle=idle if data.idle is None else idle | data.idle)
    options: dict[str, Any] = {"centred": True, "scored": data.is_scored.any(axis=0)}
    baseline, nu = (
        DesignMatrix.checked(
            data.index,
            given,
            lengths,
            1 if lengths is None else harmonics,
            prefix=prefix,
            **options,
        )
        for prefix, given, lengths in (("", covariates, season), ("nu_", nu_covariates, nu_season))
    )
    if not (baseline.seasons or nu.seasons) and not np.array_equal(harmonics, 1):
        raise ValueError("harmonics needs a season: its length in periods, such as season=12.")
    return {
        "data": data,
        "requested_history": check_history(history),
        "exposure": exposure,
        "baseline": LinearPredictor(baseline, path=chosen_path("drift", drift, "smooth")),
        "nu_course": LinearPredictor(nu, path=chosen_path("nu_drift", nu_drift, "walk")),
    }
