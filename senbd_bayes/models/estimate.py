"""The mode of a posterior as users see it, and what its bounds mean."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.aliases import Values
from senbd_bayes.core.parameters import NATURAL_NAME
from senbd_bayes.errors import Message, ReliabilityWarning
from senbd_bayes.fits.spec import MapEstimate, ModelSpec
from senbd_bayes.inference.optimiser import Maximum
from senbd_bayes.inference.parameters import Parameter


class Bound(NamedTuple):
    """The entries of a free parameter that lie on an edge, and what that means."""

    parameter: Parameter
    where: Any
    meaning: str


def describe_mode(
    spec: ModelSpec,
    values: Values,
    added: Values,
    bounds: list[Bound],
    notes: list[str],
    log_likelihood: float,
    mode: Maximum,
    most_likely: Maximum | None,
) -> MapEstimate:
    """Put the estimate together; `added` holds the variables that the user added."""
    if not all(peak.converged for peak in (mode, most_likely) if peak):
        warnings.warn(
            "The search for the maximum was still climbing when it stopped, so the estimates are "
            "doubtful. Fix a parameter that the data does not determine, or use sample().",
            ReliabilityWarning,
            stacklevel=4,
        )
    at_bound, sentences = [], []
    for parameter, where, meaning in bounds:
        name = parameter.natural_name
        if np.any(where := where & parameter.allowed):
            names = [label for label, hit in spec.entries({name: where}).items() if hit]
            names += [other for other in values if NATURAL_NAME.get(other) == name]
            shown = ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
            at_bound += names
            sentences.append(
                Message("on_bound", "On a bound ({shown}): {meaning}", shown=shown, meaning=meaning)
            )
    entries = spec.entries(values) | {
        f"{name}[{', '.join(map(str, position))}]" if position else name: float(entry)
        for name, value in added.items()
        for position, entry in np.ndenumerate(value)
    }
    criteria = spec.criteria()
    return MapEstimate(
        pd.Series(entries, name="map"),
        log_likelihood,
        most_likely.log_density if most_likely else np.nan,
        criteria.aic,
        criteria.bic,
        tuple(dict.fromkeys(at_bound)),
        (*sentences, *notes, *([] if most_likely else [criteria.note])),
    )
