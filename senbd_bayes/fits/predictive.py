"""The fitted periods as a model sees them: the parts of the mean, and predicted counts."""

import warnings

import numpy as np
import xarray as xr

from senbd_bayes.data.record import time_coordinate
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.groups import numbered, per_draw
from senbd_bayes.fits.protocol import CountDefinition, Values, rows_in
from senbd_bayes.process.simulation import (
    EXPLOSION_LIMIT,
    Paths,
    check_size,
    draw_given_means,
    simulate_paths,
)

_PRIOR_DRAWS = 1000


def baseline_and_mean(definition: CountDefinition, stated: Values) -> tuple[np.ndarray, np.ndarray]:
    """Return the baseline and the conditional mean on (draw, series, period)."""
    check_size(rows_in(stated), definition.record.values.size)
    baseline, mean = np.empty((2, rows_in(stated), *definition.record.values.shape))
    for periods, dynamics, means, _ in definition.stretches(stated):
        # In a full urn the mean is held below the baseline's share.
        baseline[..., periods] = np.minimum(dynamics.baseline * dynamics.pool, means)
        mean[..., periods] = means
    return baseline, mean


def one_step_counts(
    definition: CountDefinition, stated: Values, rng: np.random.Generator
) -> np.ndarray:
    """Draw each count given the observed ones before it, on (draw, series, period)."""
    check_size(rows_in(stated), definition.record.values.size)
    stretches = definition.stretches(stated)
    return np.concatenate([draw_given_means(one, means, rng) for _, one, means, _ in stretches], 2)


def replicates(definition: CountDefinition, stated: Values, rng: np.random.Generator) -> Paths:
    """Let the counts run free, from those that are known but not scored."""
    record = definition.record
    check_size(rows_in(stated), record.values.size)
    dynamics = definition.dynamics(definition.drivers(stated, slice(None)))
    history = dynamics.empty_history(rows_in(stated), len(record.series))
    return simulate_paths(dynamics, history, record.given, rng)


def components(draws: Draws) -> xr.Dataset:
    """See `Fit.components`."""
    baseline, mean = baseline_and_mean(draws.process, draws.stated)
    parts, record = (
        {"baseline": baseline, "excitation": mean - baseline, "mean": mean},
        draws.process.record,
    )
    return xr.Dataset({k: record.labelled(v, draws.labels, record.index) for k, v in parts.items()})


def predictive_groups(draws: Draws, rng: np.random.Generator, free: bool) -> dict[str, xr.Dataset]:
    """Return the groups that `Fit.with_predictive` adds or replaces."""
    definition, record = draws.process, draws.process.record
    index = time_coordinate(definition.terms_index, boxed=True)["time"]

    def group(counts: np.ndarray, labels: dict[str, object]) -> xr.Dataset:
        counts = counts[..., record.scored]
        counts = counts if np.isnan(counts).any() else counts.astype(np.int64)
        return record.labelled(counts, labels, index).to_dataset(name=definition.counts_name)

    if free:
        paths = replicates(definition, draws.stated, rng)
        if exploded := int(paths.exploded.sum()):
            warnings.warn(
                f"{exploded} replicates exploded, and are held at {EXPLOSION_LIMIT:g} events a "
                "period.",
                ReliabilityWarning,
                stacklevel=3,
            )
    counts = paths.counts if free else one_step_counts(definition, draws.stated, rng)
    groups = {
        "posterior_predictive": group(counts, draws.labels),
        "observed_data": group(record.values, {}),
    }
    if (prior := definition.draw_prior(_PRIOR_DRAWS, rng)) is None:
        warnings.warn(
            f"There are no prior draws. {definition.no_refit} Use pm.sample_prior_predictive.",
            stacklevel=3,
        )
        return groups
    labels, paths = numbered(1, rows_in(prior)), replicates(definition, prior, rng)
    named = {k: v for k, v in definition.derive(prior).items() if k in draws.idata["posterior"]}
    predicted = group(paths.counts, labels).assign_attrs(exploded=int(paths.exploded.sum()))
    return groups | {"prior": per_draw(definition, named, labels), "prior_predictive": predicted}
