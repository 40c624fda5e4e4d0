"""Tasks on executors whose workers may die."""

import os
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import pytest

from senbd_bayes.batch.workers import run_all


def test_tasks_in_flight_are_bounded():
    drawn = []
    items = (drawn.append(item) or item for item in range(100))
    with ThreadPoolExecutor(2) as pool:
        ahead = [len(drawn) - k for k, _ in enumerate(run_all(abs, items, pool, 2, 2))]
    assert (len(ahead), max(ahead)) == (100, 8)


def test_dying_workers_lose_nothing_but_the_task_that_kills_them(tmp_path):
    def work(item):
        if item == 7 or (item == 2 and not (tmp_path / "2").exists()):
            (tmp_path / str(item)).touch()
            os._exit(1)
        return item * item

    results = dict(run_all(work, range(12), None, 2, 2))
    assert results == {item: None if item == 7 else item * item for item in range(12)}


def test_local_processes_take_over_from_a_broken_executor():
    class Broken(Executor):
        used = False

        def submit(self, *arguments):
            if self.used:
                raise BrokenExecutor
            self.used, future = True, Future()
            future.set_exception(BrokenExecutor())
            return future

    with pytest.warns(RuntimeWarning, match="executor broke"):
        assert dict(run_all(abs, [-1, -2], Broken(), 1, 1)) == {-1: 1, -2: 2}
