"""Ctrl-C, and machines on which nothing can be written."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from oracles import simulated
from pymc_extras.prior import Prior

import senbd_bayes as sb
from senbd_bayes.backend import jit
from senbd_bayes.inference import optimiser, sampling


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize(
    "priors", [None, {"nu": Prior("Weibull", alpha=1, beta=0.5)}], ids=["shortcut", "PyMC route"]
)
def test_ctrl_c_stops_sampling_that_would_take_days(priors, monkeypatch):
    model, wait = sb.SENBD(simulated(20_000, M0=5, nu=0.5, omega=2), priors=priors), sampling._wait

    def interrupt_once_running(running, seconds):
        monkeypatch.setattr(sampling, "_wait", wait)
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        return wait(running, seconds)

    monkeypatch.setattr(sampling, "_wait", interrupt_once_running)
    with pytest.raises(KeyboardInterrupt):
        model.sample(tune=10**6, chains=1, progressbar=False, mindepth=9)


def test_a_long_search_returns_to_python_between_steps(monkeypatch):
    model = sb.Hawkes(simulated(200, M0=5, nu=0.5))
    whole, calls, climb = model.find_map(), [], optimiser._climb
    monkeypatch.setattr(optimiser, "_CELLS_A_CALL", 1)
    monkeypatch.setattr(optimiser, "_climb", lambda *args: calls.append(args[5]) or climb(*args))
    np.testing.assert_allclose(sb.Hawkes(model.counts).find_map().params, whole.params)
    assert set(calls) == {1} and len(calls) > 50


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
