"""How often excitation is found when the baseline moves, with and without any excitation."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from senbd_bayes.verdict.weighing import weigh_excitation

BURN_IN = 50


def _wave(t: np.ndarray, period: float, rng: np.random.Generator) -> np.ndarray:
    return np.sin(2 * np.pi * (t / period + rng.random()))


def _steps(t: np.ndarray, number: int, rng: np.random.Generator) -> np.ndarray:
    places = rng.uniform(0.15, 0.9, number) * t.size
    sizes = rng.choice([-1, 1], number) * rng.uniform(0.4, 0.9, number)
    return sizes @ (t >= places[:, None])


def _from_middle(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return t / t.size - rng.uniform(0.3, 0.7)


# Log baselines, from the periods and a generator.
SHAPES: dict[str, Callable] = {
    "flat": lambda t, rng: 0.0 * t,
    "growing": lambda t, rng: np.log(4) * t / t.size,
    "step": lambda t, rng: _steps(t, 1, rng),
    "slow wave": lambda t, rng: 0.5 * _wave(t, rng.uniform(0.4, 1) * t.size, rng),
    "walk": lambda t, rng: np.cumsum(rng.normal(0, 0.7 / np.sqrt(t.size), t.size)),
    "season of 26": lambda t, rng: 0.4 * _wave(t, 26, rng),
    "ramp": lambda t, rng: np.log(np.interp(_from_middle(t, rng), [-0.1, 0.1], [1, 3])),
    "four steps": lambda t, rng: _steps(t, 4, rng),
    "sharp dip": lambda t, rng: -0.9 * (np.abs(_from_middle(t, rng)) < 0.04),
    "smooth dip": lambda t, rng: -0.9 * np.exp(-((_from_middle(t, rng) / 0.05) ** 2)),
    "season of 5 to 60": lambda t, rng: 0.3 * _wave(t, rng.uniform(5, 60), rng),
    "peaked season": lambda t, rng: np.exp(3 * (_wave(t, 52.18, rng) - 1)),
    "square season": lambda t, rng: 0.3 * np.sign(_wave(t, 12, rng)),
    "growth, step, season": lambda t, rng: t / t.size + _steps(t, 1, rng) + 0.3 * _wave(t, 12, rng),
    "linear growth": lambda t, rng: np.log1p(3 * t / t.size),
    "AR(1) of 0.6": lambda t, rng: lfilter([0.24], [1, -0.6], rng.normal(size=t.size)),
}
# A shape, nu and decay.
TRUTHS = [(shape, 0.0, 0.0) for shape in SHAPES] + [
    ("flat", 0.6, 0.3),
    ("growing", 0.6, 0.3),
    ("step", 0.6, 0.3),
    ("season of 26", 0.6, 0.3),
    ("flat", 0.7, 0.7),
]
# The variance over the mean, less 1: SE-NBD's moving shape, and a fixed shape that matches it at
# the typical mean.
NOISES: dict[str, Callable] = {
    "Poisson": lambda mean, typical: 0.0,
    "moving": lambda mean, typical: 2.0,
    "fixed": lambda mean, typical: 2.0 * mean / typical,
}
# Periods, the mean count, the noise (or each in turn), and the data sets in each cell.
SETTINGS = [
    *((200, mean, noise, 20) for mean in (10, 1000) for noise in NOISES),
    (200, 0.5, "each", 20),
    *((40, mean, "each", 20) for mean in (10, 1000)),
    *((2000, mean, "each", 3) for mean in (10, 1000)),
]


def simulate(
    truth: tuple[str, float, float], periods: int, mean: float, noise: str, rng: np.random.Generator
) -> np.ndarray:
    """Draw counts from a process that was under way before its first count."""
    shape, nu, decay = truth
    baseline = np.exp(SHAPES[shape](np.arange(periods), rng))
    baseline = np.pad(baseline * mean * (1 - nu) / baseline.mean(), (BURN_IN, 0), mode="edge")
    counts, history = np.empty(baseline.size), baseline[0] / (1 - nu)
    for t, level in enumerate(baseline):
        rate = level + nu * history
        if omega := NOISES[noise](rate, mean):
            rate = rng.gamma(rate / omega, omega)
        counts[t] = rng.poisson(rate)
        history = decay * history + (1 - decay) * counts[t]
    return counts[BURN_IN:]


def finds(
    truth: tuple[str, float, float], periods: int, mean: float, noise: str, number: int
) -> tuple[bool, float]:
    """Say whether excitation is found in one data set, and the CPU seconds that it took."""
    if noise == "each":
        noise = list(NOISES)[number % len(NOISES)]
    seed = [TRUTHS.index(truth), periods, round(10 * mean), list(NOISES).index(noise), number]
    counts = simulate(truth, periods, mean, noise, np.random.default_rng(seed))
    start = time.process_time()
    return weigh_excitation(counts).found, time.process_time() - start


def shares(each: Callable = map) -> pd.DataFrame:
    """Return the percentage found for each truth and setting, above the median CPU time."""
    columns = {}
    for periods, mean, noise, data_sets in SETTINGS:
        runs = [(truth, periods, mean, noise, n) for truth in TRUTHS for n in range(data_sets)]
        found, seconds = np.array(list(each(finds, *zip(*runs, strict=True)))).T
        name = (periods, f"{mean:g}", noise, data_sets)
        columns[name] = [*100 * found.reshape(len(TRUTHS), -1).mean(1), 1000 * np.median(seconds)]
    rows = [shape + f", nu {nu}, decay {decay}" * (nu > 0) for shape, nu, decay in TRUTHS]
    table = pd.DataFrame(columns, index=[*rows, "median CPU ms"])
    return table.rename_axis(columns=["periods", "mean", "noise", "data sets"]).round().astype(int)
