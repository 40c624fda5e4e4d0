"""The loops of the process in continuous time: its draws, its intensity and its likelihood.

Events come in clusters that share one instant. The intensity is ``theta0 + z``, where z sums a
kernel over the earlier events. `distributions/events.py` defines the likelihood as a scan, and the
tests hold the loop here to it.
"""

import math

import numba
import numpy as np
from numpy.typing import ArrayLike

from senbd_bayes.backend.jit import array_type, compiled, inner, linked
from senbd_bayes.core.kernels import ExponentialSum
from senbd_bayes.core.threads import in_parts
from senbd_bayes.core.vector_math import FADED, kept_and_lost, log_ratio
from senbd_bayes.errors import ExplosionError, Message

# The length of a path is unknown in advance. Blocks also let Ctrl-C through between them.
_BLOCK = 1 << 18
# So many clusters at a time keep the likelihood's work in the processor's first cache.
_STRETCH = 256
_DRAWS_A_PART = 250
_NUMBER = numba.types.float64


# ---- Draws


def cluster_rate(omega: ArrayLike) -> np.ndarray:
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
) -> tuple[np.ndarray, np.ndarray]:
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
            raise ExplosionError(_too_many(theta0, nu, rate, max_events, state[0], duration))
        time_blocks.append(times[:filled])
        size_blocks.append(sizes[:filled])
        if filled < rows:
            return np.concatenate(time_blocks), np.concatenate(size_blocks)


def _too_many(
    theta0: float, nu: float, rate: float, limit: int, reached: float, duration: float
) -> Message:
    if nu >= 1:
        cause = f"With nu = {nu:g} it grows without bound"
    else:
        cause = f"It is steady, at about {rate * theta0 / (1 - nu):.3g} rows per unit of time"
    return Message(
        "too_many_simulated_events",
        "The simulation passed its limit of {limit:,} events (rows) at time {reached:.6g} of "
        "{duration:g}. {cause}.",
        "Shorten the duration, or raise max_events if memory allows 32 bytes a row.",
        limit=limit,
        reached=reached,
        duration=duration,
        cause=cause,
    )


def count_ahead(
    parameters: np.ndarray,
    remembered: np.ndarray,
    duration: float,
    limit: int,
    rng: np.random.Generator,
) -> np.ndarray:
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
    times: np.ndarray,
    sizes: np.ndarray,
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


# ---- The intensity


def sum_over_events(
    kernel: ExponentialSum, event_times: np.ndarray, sizes: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return the sum of size times kernel over the events strictly before each time.

    The events and the times must both be sorted. It takes one pass for each exponential.
    """
    total = np.zeros(times.size)
    for weight, rate in zip(kernel.weights, kernel.rates, strict=True):
        total += weight * _faded_sizes(event_times, sizes, times, rate)
    return total


@compiled
def _faded_sizes(
    event_times: np.ndarray, sizes: np.ndarray, times: np.ndarray, rate: float
) -> np.ndarray:
    out = np.empty(times.size)
    faded, last, event = 0.0, -math.inf, 0
    for i in range(times.size):
        while event < event_times.size and event_times[event] < times[i]:
            faded = faded * math.exp((last - event_times[event]) * rate) + sizes[event]
            last = event_times[event]
            event += 1
        out[i] = faded * math.exp((last - times[i]) * rate)
    return out


# ---- The likelihood. A cluster's term covers its wait and its size. If not `clustered`, the events
# at one time are separate ones, and omega must be zero.


@inner
def _score(
    waits: np.ndarray,
    sizes: np.ndarray,
    tail: float,
    clustered: bool,
    parameters: tuple[float, float, float, float],
    memory: float,
    all_terms: np.ndarray,
    gradients: np.ndarray | None,
) -> float:
    """Fill in the terms, and any rows of `gradients`, and return the memory afterwards.

    The memory is the sum of the faded sizes, and `grad_memory` its gradient in log(tau), taken as
    zero at the start. The last term also covers the `tail`, in which nothing happened.
    """
    theta0, nu, tau, omega = parameters
    floored, speed = max(omega, 1e-100), 1 / tau
    log_omega, log_spread = math.log(omega) if omega > 0 else -math.inf, math.log1p(omega)
    rate = math.log1p(floored) / floored
    grad_rate = (1 / (1 + omega) - rate) / omega if omega > 1e-5 else 2 * omega / 3 - 0.5
    per_omega, per_spread, grad_memory = 1 / floored, 1 / (1 + omega), 0.0
    ages, kept, lost = np.empty(_STRETCH), np.empty(_STRETCH), np.empty(_STRETCH)
    wait, size = np.empty(_STRETCH), np.empty(_STRETCH)
    memories, grad_memories = np.empty(_STRETCH), np.empty(_STRETCH)
    for start in range(0, waits.size, _STRETCH):
        part = slice(start, start + _STRETCH)
        terms = all_terms[part]
        if gradients is not None:
            grad_theta0, grad_nu = gradients[0][part], gradients[1][part]
            grad_tau, grad_omega = gradients[2][part], gradients[3][part]
        for i in range(terms.size):  # The inputs may be strided, which bars vectorising.
            wait[i], size[i] = waits[start + i], sizes[start + i]
        for i in range(terms.size):
            age = wait[i] * speed
            ages[i] = age if age < FADED else FADED
            kept[i], lost[i] = kept_and_lost(ages[i])
        # Only this loop needs each step's result for the next.
        for i in range(terms.size):
            memories[i] = memory
            if gradients is not None:
                grad_memories[i] = grad_memory
                grad_memory = kept[i] * grad_memory + kept[i] * ages[i] * memory
            memory = kept[i] * memory + size[i]
        for i in range(terms.size):
            left, spent = memories[i] * kept[i], memories[i] * lost[i]
            intensity, expected = theta0 + nu * speed * left, theta0 * wait[i] + nu * spent
            arrivals, mark = (1.0, size[i]) if clustered else (size[i], 1.0)
            ratio, pull = intensity / mark, arrivals / intensity
            of_size = ((mark - 1) * log_omega if mark > 1 else 0.0) - mark * log_spread
            terms[i] = arrivals * log_ratio(ratio, ratio - 1) + of_size - rate * expected
            if gradients is not None:
                grad_theta0[i] = pull - rate * wait[i]
                grad_nu[i] = pull * speed * left - rate * spent
                aged = left * ages[i]
                grad_left = grad_memories[i] * kept[i] + aged
                grad_spent = grad_memories[i] * lost[i] - aged
                grad_tau[i] = nu * speed * (pull * speed * (grad_left - left) - rate * grad_spent)
                grad_omega[i] = (mark - 1) * per_omega - mark * per_spread - grad_rate * expected
    share = -math.expm1(-tail * speed)
    expected = theta0 * tail + nu * memory * share
    all_terms[-1] -= rate * expected
    if gradients is not None:
        gradients[0, -1] -= rate * tail
        gradients[1, -1] -= rate * memory * share
        gradients[2, -1] -= (
            rate * nu * speed * (grad_memory * share - memory * (1 - share) * tail * speed)
        )
        gradients[3, -1] -= grad_rate * expected
    return memory


@linked(
    numba.types.UniTuple(_NUMBER[::1], 5)(
        array_type(1), array_type(1), _NUMBER, numba.types.boolean, *[_NUMBER] * 4
    )
)
def score_events(
    waits: np.ndarray,
    sizes: np.ndarray,
    tail: float,
    clustered: bool,
    theta0: float,
    nu: float,
    tau: float,
    omega: float,
) -> tuple[np.ndarray, ...]:
    """Return each cluster's term, and its gradients in theta0, nu, tau and omega."""
    out, parameters = np.empty((5, waits.size)), (theta0, nu, tau, omega)
    _score(waits, sizes, tail, clustered, parameters, 0.0, out[0], out[1:])
    return out[0], out[1], out[2], out[3], out[4]


def score_draws(
    waits: np.ndarray,
    sizes: np.ndarray,
    tail: float,
    clustered: bool,
    parameters: np.ndarray,
    memories: np.ndarray,
) -> np.ndarray:
    """Return the terms for each row of theta0, nu, tau and omega, and advance its memory."""
    terms = np.empty((len(parameters), waits.size))

    def fill(start: int, stop: int) -> None:
        rows = slice(start, stop)
        _fill_draws(waits, sizes, tail, clustered, parameters[rows], memories[rows], terms[rows])

    in_parts(fill, len(terms), terms.size, _DRAWS_A_PART)
    return terms


@compiled
def _fill_draws(
    waits: np.ndarray,
    sizes: np.ndarray,
    tail: float,
    clustered: bool,
    parameters: np.ndarray,
    memories: np.ndarray,
    terms: np.ndarray,
) -> None:
    for row in range(len(parameters)):
        values = parameters[row, 0], parameters[row, 1], parameters[row, 2], parameters[row, 3]
        memories[row] = _score(
            waits, sizes, tail, clustered, values, memories[row], terms[row], None
        )
