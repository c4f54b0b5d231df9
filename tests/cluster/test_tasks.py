import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import dask
import numpy as np
import pytest
import threadpoolctl
import xarray as xr

import dtc
from dtc.cluster import progress
from dtc.cluster.chains import convergence_problem, convergence_table
from dtc.cluster.seeds import stream
from dtc.cluster.tasks import compute, task
from dtc.cluster.threads import serial_blas_for_task
from dtc.messages import note, recording


def blas_threads(*_):
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_streams_follow_their_keys():
    keys = [(0, "chain", 1), (0, "chain", 2), (1, "chain", 1), (0, "chain1"), (0, "chain", 1)]
    first, *others, again = (stream(*key).random() for key in keys)
    assert first == again
    assert len({first, *others}) == 4


def test_tasks_run_on_one_blas_thread_and_leave_the_users_setting():
    with threadpoolctl.threadpool_limits(2, "blas"):
        assert compute([task(blas_threads, index) for index in range(4)], "test") == [{1}] * 4
        assert blas_threads() == {2}


def test_the_limit_outlasts_the_first_task_and_ends_with_the_last():
    """As when a user computes a lazy result, with no dtc call round the tasks."""
    both, first_done, before = threading.Barrier(2, timeout=30), threading.Event(), blas_threads()

    def last():
        with serial_blas_for_task():
            both.wait()
            first_done.wait(30)
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with serial_blas_for_task():
            seen = pool.submit(last)
            both.wait()
        first_done.set()
        assert seen.result() == {1}
        assert blas_threads() == before
        with threadpoolctl.threadpool_limits(3, "blas"):
            assert blas_threads() == {3}


def test_no_task_is_left_running_after_a_failure():
    both, ended = threading.Barrier(2, timeout=30), []

    def work(fails):
        both.wait()
        if fails:
            raise ValueError("failed")
        time.sleep(0.2)
        ended.append(True)

    with dask.config.set(num_workers=2), pytest.raises(ValueError, match="failed"):
        compute([task(work, True), task(work, False)], "test")
    assert ended


def test_long_work_shows_progress(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", -1)
    with caplog.at_level(logging.INFO, "dtc"):
        compute([task(abs, index) for index in range(3)], "Counting")
    assert caplog.messages == [f"Counting: {done} of 3" for done in (1, 2, 3)]


def test_one_bad_element_fails_convergence():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3))

    def problem():
        return convergence_problem(convergence_table(xr.Dataset({"x": (("chain", "draw", "k"), draws)})))

    assert problem() is None
    draws[0, :, 1] += 0.5
    assert "R-hat of x" in problem()
    draws[:, :, 1] = 0
    assert "R-hat of x is inf" in problem()


def test_a_task_in_a_thread_sees_the_callers_context():
    with recording(silent=True) as said:
        compute([task(note, "from a task")], "")
    assert said.messages == [(False, "from a task")]


def test_connect_names_keywords_to_python_but_leaves_its_block_alone(monkeypatch):
    with pytest.raises(dtc.InputError, match="`workers` must be a whole number, from 1 to 1,024, not 0"):
        dtc.connect(workers=0)
    with pytest.raises(dtc.InputError, match=r"`workers` starts .* `scheduler` joins .* give only one"):
        dtc.connect(workers=1, scheduler="tcp://127.0.0.1:1")
    monkeypatch.setattr("distributed.Client", Mock(side_effect=OSError("refused")))
    with pytest.raises(dtc.InputError, match="or leave out `scheduler`"), dtc.connect(scheduler="tcp://127.0.0.1:1"):
        pass
    with pytest.raises(dtc.InputError, match=r"^Give --units=mm\.$"), dtc.connect():
        raise dtc.InputError("Give --units=mm.")
