"""Ctrl-C, and machines on which nothing can be written."""

import math
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import nutpie
import pytest
from oracles import simulated
from pymc_extras.prior import Prior

import senbd_bayes as sb
from senbd_bayes.backend import jit
from senbd_bayes.backend.log_density import LogDensity
from senbd_bayes.inference.optimiser import maximise


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C after so many seconds."""
    timers = []

    def press(after):
        timers.append(threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)))
        timers[-1].start()

    # A shell starts background jobs with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield press
    for timer in timers:
        timer.cancel()
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    "priors", [None, {"nu": Prior("Weibull", alpha=1, beta=0.5)}], ids=["precompiled", "graph"]
)
def test_ctrl_c_stops_sampling_that_would_take_days(priors, ctrl_c, monkeypatch):
    model, sample = sb.SENBD(simulated(20_000, M0=5, nu=0.5, omega=2), priors=priors), nutpie.sample

    def interrupt_once_running(*arguments, **options):
        running = sample(*arguments, **options)
        ctrl_c(after=0.1)
        return running

    monkeypatch.setattr(nutpie, "sample", interrupt_once_running)
    with pytest.raises(KeyboardInterrupt):
        model.sample(tune=10**6, chains=1, progressbar=False, mindepth=9)


@jit.c_callable(jit.POINTER_FUNCTION)
def slow_slope(point, gradient, data):
    """A density that rises for ever. It counts its calls, and idles for `data[1]` steps in each."""
    data[0] += 1
    for _ in range(int(data[1])):
        data[2] = math.cos(data[2])
    gradient[0] = 1.0
    return point[0]


def test_ctrl_c_stops_a_long_search_between_steps(ctrl_c):
    quick, slow = np.zeros(3), np.array([0.0, 300_000, 0.0])

    def search(data):
        density = LogDensity(slow_slope(), data, cells=10**9)
        maximise(density, [np.zeros(1)], np.zeros(1), np.full(1, np.inf))

    search(quick)
    with pytest.raises(KeyboardInterrupt):
        ctrl_c(after=0.05)
        search(slow)
    assert slow[0] < quick[0] / 4


def test_a_search_in_single_steps_finds_the_same_maximum():
    @jit.c_callable(jit.POINTER_FUNCTION)
    def banana(point, gradient, data):
        x, bend = point[0], point[1] - point[0] ** 2
        gradient[0], gradient[1] = 400 * x * bend + 2 * (1 - x), -200 * bend
        return -100 * bend**2 - (1 - x) ** 2

    box = np.full(2, -5.0), np.full(2, 5.0)
    whole, stepwise = (
        maximise(LogDensity(banana(), np.zeros(1), cells), [np.array([-1.2, 1.0])], *box)
        for cells in (1, 10**9)
    )
    assert whole.converged and stepwise.converged
    np.testing.assert_allclose(stepwise.point, whole.point)
    np.testing.assert_allclose(whole.point, 1, atol=1e-4)


def test_the_wait_for_compiling_is_explained(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    jit.announce.cache_clear()
    assert jit.compiled(lambda x: x + 2)(1) == 3
    assert "is compiling its loops. This happens once" in caplog.text


def test_loops_compile_without_a_folder_to_keep_them_in(monkeypatch, caplog):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    jit.announce.cache_clear()
    assert jit.compiled(lambda x: x + 1)(1) == 2
    assert "set NUMBA_CACHE_DIR" in caplog.text


def test_pytensor_is_imported_without_a_home():
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTENSOR")}
    code = (
        "import os, senbd_bayes.distributions, pytensor; assert 'PYTENSOR_FLAGS' not in os.environ"
    )
    options = {"env": environment | {"HOME": os.devnull + "/home"}, "capture_output": True}
    done = subprocess.run([sys.executable, "-c", code], check=True, text=True, **options)
    assert "base_compiledir" in done.stderr
