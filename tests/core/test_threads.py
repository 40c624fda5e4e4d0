"""The cores that are used, and results that do not depend on them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  Its BLAS must be loaded before limits are set.
from threadpoolctl import threadpool_info, threadpool_limits

import senbd_bayes as sb
from senbd_bayes.batch import many
from senbd_bayes.core.threads import one_blas_thread
from senbd_bayes.verdict.weighing import weigh_excitation


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def on_one_and_two_threads(function):
    results = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.append(function())
            assert blas_threads() <= {threads}
    return results


def test_workers_keep_to_joblibs_count_of_cores(monkeypatch):
    started = []

    def run_all(function, jobs, executor, workers, local_workers):
        started.append(local_workers)
        yield from ()

    monkeypatch.setattr(many, "run_all", run_all)
    # joblib takes the least of this, the affinity and a container's quota.
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    list(many.fit_rows([], 100, None, None))
    assert started == [1]


def test_the_verdict_has_the_same_digits_on_any_number_of_threads():
    paths = sb.DiscreteProcess(M0=5, nu=0.6, decay=0.3, omega=3).simulate(60, 6, random_seed=1)
    one, two = on_one_and_two_threads(lambda: [weigh_excitation(x).gain for x in paths.values])
    assert one == two


@pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")
def test_a_large_model_has_the_same_draws_on_any_number_of_threads():
    rng = np.random.default_rng(1)
    model = sb.Hawkes(rng.poisson(5, 200), covariates=rng.normal(size=(200, 70)))
    options = {"draws": 4, "tune": 4, "chains": 1, "maxdepth": 3, "progressbar": False}
    one, two = on_one_and_two_threads(lambda: model.sample(random_seed=1, **options).idata)
    assert one.identical(two)


def test_the_limit_lasts_until_the_last_thread_leaves():
    before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert blas_threads() <= {1}
        assert blas_threads() == other.submit(blas_threads).result() == before
