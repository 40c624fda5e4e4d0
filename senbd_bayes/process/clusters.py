"""The loops of the continuous process: drawing its clusters, and the intensity they leave."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from senbd_bayes.errors import ExplosionError
from senbd_bayes.process.jit import compiled

# The length of a path is unknown in advance. Blocks also let Ctrl-C through between them.
_BLOCK = 1 << 18


def cluster_rate(omega: ArrayLike) -> NDArray[np.float64]:
    """Return clusters per event, ``log(1 + omega) / omega``, which is 1 at ``omega = 0``."""
    floored = np.maximum(omega, 1e-100)
    return np.log1p(floored) / floored


def simulate_clusters(
    theta0: float,
    nu: float,
    tau: float,
    omega: float,
    duration: float,
    max_events: int,
    rng: np.random.Generator,
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Return the times and sizes of the clusters up to ``duration``, from an empty history."""
    rate = float(cluster_rate(omega))
    baseline_wait = 1 / rate / theta0
    state = (0.0, 0.0, baseline_wait * rng.standard_exponential())
    time_blocks, size_blocks, total = [], [], 0
    while True:
        # One row past the limit tells a path that just fits from one that does not.
        rows = min(_BLOCK, max_events + 1 - total)
        times, sizes = np.empty(rows), np.empty(rows, dtype=np.int64)
        filled, state = _fill_block(
            times, sizes, state, baseline_wait, rate * nu, tau, omega / (1 + omega), duration, rng
        )
        total += filled
        if total > max_events:
            cause = (
                f"With nu = {nu:g} it grows without bound"
                if nu >= 1
                else f"It is steady, at about {rate * theta0 / (1 - nu):.3g} rows per unit of time"
            )
            raise ExplosionError(
                f"The simulation passed its limit of {max_events:,} events (rows) at time "
                f"{state[0]:.6g} of {duration:g}. {cause}. Shorten the duration, or raise "
                "max_events if memory allows 32 bytes a row."
            )
        time_blocks.append(times[:filled])
        size_blocks.append(sizes[:filled])
        if filled < rows:
            return np.concatenate(time_blocks), np.concatenate(size_blocks)


def count_ahead(
    parameters: NDArray[np.float64],
    remembered: NDArray[np.float64],
    duration: float,
    limit: int,
    rng: np.random.Generator,
) -> NDArray[np.int64]:
    """Return the events of one path for each row of theta0, nu, tau and omega, up to `limit`.

    `remembered` is each row's sum of the past sizes, as faded at the start.
    """
    times, sizes = np.empty(4096), np.empty(4096, dtype=np.int64)
    counts = np.zeros(len(parameters), dtype=np.int64)
    for row, (theta0, nu, tau, omega) in enumerate(parameters):
        rate = float(cluster_rate(omega))
        wait = 1 / rate / theta0
        state = (0.0, rate * nu * remembered[row], wait * rng.standard_exponential())
        filled = times.size
        while filled == times.size and counts[row] < limit:
            filled, state = _fill_block(
                times, sizes, state, wait, rate * nu, tau, omega / (1 + omega), duration, rng
            )
            counts[row] += sizes[:filled].sum()
    return np.minimum(counts, limit)


@compiled
def _fill_block(
    times: NDArray[np.float64],
    sizes: NDArray[np.int64],
    state: tuple[float, float, float],
    baseline_wait: float,
    clusters_caused: float,
    tau: float,
    size_parameter: float,
    duration: float,
    rng: np.random.Generator,
) -> tuple[int, tuple[float, float, float]]:
    """Draw clusters until the block is full or time is up; return their number and the state.

    The next cluster is the earlier of the baseline's and the excitation's. `pending` is the
    number of clusters that the past is still expected to cause directly: z tau times the cluster
    rate. A wait w uses up pending (1 - exp(-w / tau)) of it, which inverts in closed form, so
    no draw is rejected.
    """
    now, pending, next_baseline = state
    for row in range(times.size):
        used = rng.standard_exponential()
        next_excited = now - tau * math.log1p(-used / pending) if used < pending else math.inf
        if next_excited < next_baseline:
            pending -= used
            now = next_excited
        else:
            pending *= math.exp((now - next_baseline) / tau)
            now = next_baseline
            next_baseline += baseline_wait * rng.standard_exponential()
        if now > duration:
            return row, (now, pending, next_baseline)
        size = rng.logseries(size_parameter) if size_parameter > 0 else 1
        pending += clusters_caused * size
        times[row] = now
        sizes[row] = size
    return times.size, (now, pending, next_baseline)


@compiled
def excess_at(
    event_times: NDArray[np.float64],
    sizes: NDArray[np.float64],
    times: NDArray[np.float64],
    nu: float,
    tau: float,
) -> NDArray[np.float64]:
    """Return z at sorted times from the sorted events strictly before each, in one pass."""
    excess = np.empty(times.size)
    faded, last, event = 0.0, -math.inf, 0
    for i in range(times.size):
        while event < event_times.size and event_times[event] < times[i]:
            faded = faded * math.exp((last - event_times[event]) / tau) + sizes[event]
            last = event_times[event]
            event += 1
        excess[i] = nu / tau * faded * math.exp((last - times[i]) / tau)
    return excess
