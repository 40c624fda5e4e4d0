"""The cores that are used."""

from senbd_bayes.batch import many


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
