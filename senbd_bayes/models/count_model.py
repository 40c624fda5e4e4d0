"""What the model classes of counts share: checking their arguments, and giving back the counts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.exposure import checked_exposure
from senbd_bayes.data.notices import listing, notify
from senbd_bayes.data.record import Record
from senbd_bayes.data.start import large_late_starts
from senbd_bayes.data.terms import Terms
from senbd_bayes.data.time_index import format_period
from senbd_bayes.models.base import Model
from senbd_bayes.models.count_recipe import CountRecipe
from senbd_bayes.models.course import Course, chosen_path
from senbd_bayes.models.past import check_history
from senbd_bayes.process.arguments import check_count


class CountModel[R: CountRecipe](Model[R]):
    """A model of counts in evenly spaced periods."""

    def __init__(self, recipe: R) -> None:
        super().__init__(recipe)
        if (missing := recipe.record.missing).any():
            first = format_period(recipe.record.index[missing.any(axis=0).argmax()])
            notify(
                f"{missing.sum()} of {missing.size} counts are missing, the first at {first}. They "
                "are left out of the likelihood, and excite later periods by their expected value."
            )
        if recipe.kernel and recipe.requested_history != "empty":
            has_past = recipe.past.ongoing & (recipe.past.start.units > 0)
            if late := large_late_starts(recipe.record, has_past):
                notify(
                    "A series that starts late has no past, and a large first count then lowers "
                    f"its nu. That is so for {listing(list(late))}, the first from "
                    f"{next(iter(late.values()))}. If it was under way, leave out the periods "
                    "before that, or fit it on its own."
                )

    @property
    def counts(self) -> pd.Series | pd.DataFrame:
        """A copy of the counts, as floats with NaN where missing."""
        return self._recipe.record.presented(self._recipe.record.counts.copy())


def checked_parts(
    record: Record,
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
    record = replace(record, presample=check_count("presample", record.presample, minimum=0))
    if exposure is not None:
        given = {"counts": record.values, "presample": record.presample, **of_exposure}
        exposure = checked_exposure(exposure, record.index, record.series, **given)
        if (idle := exposure == 0).any():
            record = replace(record, idle=idle if record.idle is None else idle | record.idle)
    options: dict[str, Any] = {"centred": True, "scored": record.is_scored.any(axis=0)}
    baseline, nu = (
        Terms.checked(
            record.index,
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
        "record": record,
        "requested_history": check_history(history),
        "exposure": exposure,
        "baseline": Course(baseline, path=chosen_path("drift", drift, "smooth")),
        "nu_course": Course(nu, path=chosen_path("nu_drift", nu_drift, "walk")),
    }
