"""The fitted periods as a model sees them: the parts of the mean, and predicted counts."""

import warnings
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from senbd_bayes.data.notices import listing
from senbd_bayes.data.record import Record, time_coordinate
from senbd_bayes.errors import DataError, ReliabilityWarning
from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.groups import log_likelihood_group, numbered, per_draw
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


def _row_of(record: Record, series: Hashable) -> int:
    """Find a series by its name as text, as exposures are matched."""
    names = [str(name) for name in record.series]
    if str(series) not in names:
        raise DataError(f"The fit has no series {series!r}. Choose one of {listing(names)}.")
    row = names.index(str(series))
    if not record.is_scored[row].any():
        raise DataError(f"The series {series!r} has no scored count to predict. Choose another.")
    return row


def _own_terms(definition: CountDefinition, stated: Values, row: int) -> np.ndarray:
    """Return one series' terms of the likelihood, on (draw, 1, period)."""
    record = definition.record
    terms = np.empty((rows_in(stated), 1, len(record.index)))
    for periods, dynamics, means, _ in definition.stretches(stated):
        every = dynamics.score(means, record.fed[:, periods], record.is_scored[:, periods])
        terms[:, 0, periods] = every[:, row]
    return terms


def predictive_groups(
    draws: Draws, rng: np.random.Generator, free: bool, series: Hashable | None
) -> dict[str, xr.Dataset]:
    """Return the groups that `Fit.with_predictive` adds or replaces."""
    definition, record = draws.process, draws.process.record
    shown, rows = record, slice(None)
    if series is not None:
        row = _row_of(record, series)
        rows = slice(row, row + 1)
        idle = None if record.idle is None else record.idle[rows]
        shown = replace(record, counts=record.counts.iloc[:, rows], series_dims=(), idle=idle)
    index = time_coordinate(record.index[shown.scored], boxed=True)["time"]

    def labelled(values: np.ndarray, labels: dict[str, object]) -> xr.Dataset:
        return shown.labelled(values, labels, index).to_dataset(name=definition.counts_name)

    def group(counts: np.ndarray, labels: dict[str, object]) -> xr.Dataset:
        counts = counts[..., rows, shown.scored]
        return labelled(counts if np.isnan(counts).any() else counts.astype(np.int64), labels)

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
    stored = draws.idata.children.get("log_likelihood")
    if series is not None:
        terms = _own_terms(definition, draws.stated, row)[..., shown.scored]
        groups["log_likelihood"] = labelled(terms, draws.labels).assign_attrs(series=str(series))
    elif stored is not None and "series" in stored.attrs:  # An earlier call chose one.
        groups |= log_likelihood_group(definition, draws.stated, draws.labels)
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
