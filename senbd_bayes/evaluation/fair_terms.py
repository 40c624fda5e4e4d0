"""Terms of the likelihood for scoring: a path in them has seen no count that it predicts."""

from collections.abc import Iterator

import numpy as np

from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.protocol import CountDefinition, Values, rows_in
from senbd_bayes.process.path_filter import PathFilter

_FILTERED_DRAWS = 1000
_VALUES_A_STRETCH = 1_000_000
_VALUES_A_BATCH = 4_000_000


def scored_draws(draws: Draws) -> Draws:
    """Return the draws to score: all, or about 1,000 if each needs a filter."""
    step = int(np.prod(draws.shape)) // _FILTERED_DRAWS
    if not draws.definition.paths or step < 2:
        return draws
    idata = draws.idata.isel(draw=slice(None, None, step))
    return Draws(draws.definition, idata, draws.definition.stated(idata))


def term_blocks(draws: Draws) -> Iterator[np.ndarray]:
    """Yield ``log p(x_t | past)`` on (draw, term), with any path integrated out."""
    if not draws.definition.paths:
        yield from draws.definition.log_likelihood_blocks(draws.stated)
        return
    definition, record, rows = draws.process, draws.process.record, rows_in(draws.stated)
    series, length = record.fed.shape
    stated = draws.stated | dict.fromkeys(definition.paths, np.zeros((1, length)))
    # Where a centred path starts is a parameter, as M0 is, which LOO and WAIC allow for. Left to
    # the filter, it would cost the first counts several units that no other model pays.
    laws = definition.path_laws(stated)
    starts = {k: law.state_before(draws.stated[k]) for k, law in laws.items() if law.centred}
    paths, history = PathFilter(laws, starts), None
    step = max(_VALUES_A_STRETCH // (rows * series), 8)
    for periods in (slice(start, start + step) for start in range(0, length, step)):
        dynamics = definition.dynamics(definition.drivers(stated, periods))
        history = dynamics.empty_history(rows, series) if history is None else history
        scored = record.is_scored[:, periods]
        terms = paths.terms(dynamics, history, record.fed[:, periods], scored)
        if scored.any():
            yield terms[:, scored.any(axis=0)]


def later_terms(
    window: CountDefinition, stated: Values, whole: CountDefinition, rng: np.random.Generator
) -> np.ndarray:
    """Return the terms of every period after a window, on (draw, period), from its own draws."""
    step = max(_VALUES_A_BATCH // whole.record.fed[:, len(window.record.index) :].size, 1)
    batches = (
        {name: rows[start : start + step] for name, rows in stated.items()}
        for start in range(0, rows_in(stated), step)
    )
    return np.vstack([_later_terms(window, batch, whole, rng) for batch in batches])


def _later_terms(
    window: CountDefinition, stated: Values, whole: CountDefinition, rng: np.random.Generator
) -> np.ndarray:
    stop, record = len(window.record.index), whole.record
    counts, scored = record.fed[:, stop:], record.is_scored[:, stop:]
    horizon = counts.shape[1]
    future = window.future_values_of(whole, horizon)
    future |= dict.fromkeys(window.paths, np.zeros((1, horizon)))
    dynamics = window.dynamics(window.drivers_ahead(stated, future, horizon, rng), horizon)
    history = window.history(stated, horizon)
    if window.paths:
        laws = window.path_laws(stated)
        paths = PathFilter(laws, {name: law.last_state(stated[name]) for name, law in laws.items()})
        return paths.terms(dynamics, history, counts, scored)
    return dynamics.score(dynamics.means(history, counts), counts, scored).sum(axis=1)
