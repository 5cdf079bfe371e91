"""Optional imports, progress bars, executors and seeds."""

import io
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from stvcm import runtime
from stvcm.linalg.blas import _in_numpy
from stvcm.runtime import Progress, require, run_tasks, seeded_batches


class Terminal(io.StringIO):
    def isatty(self):
        return True


def draw(batch):
    count, seed = batch
    return np.random.default_rng(seed).normal(size=count).tolist()


def test_a_missing_extra_gets_its_install_lines(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[geo\]".*pip install geopandas numba'):
        require("geopandas", "geo")


@pytest.mark.parametrize(
    ("stream", "progress", "slow", "notebook", "shown"),
    [
        (Terminal, None, True, False, True),
        (Terminal, None, False, False, False),
        (Terminal, False, True, False, False),
        (io.StringIO, None, True, False, False),
        (io.StringIO, None, True, True, True),
        (io.StringIO, True, False, False, True),
    ],
)
def test_when_progress_shows(monkeypatch, stream, progress, slow, notebook, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(runtime, "_QUIET_SECONDS", 0.01 if slow else 600)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    if notebook:
        ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object()))
        monkeypatch.setitem(sys.modules, "IPython", ipython)
    with Progress(2, "Simulating", progress) as bar:
        time.sleep(0.12)  # tqdm redraws at most ten times a second
        bar.update(2)
    written = sys.stderr.getvalue()
    assert "Simulating" in written if shown else written == ""


def test_answers_come_in_task_order():
    def wait(seconds):
        time.sleep(seconds)
        return seconds

    with ThreadPoolExecutor(3) as pool:
        assert run_tasks(wait, [0.05, 0.02, 0], executor=pool) == [0.05, 0.02, 0]


@pytest.mark.parametrize("workers", [1, 3])
def test_draws_do_not_depend_on_the_workers(workers):
    batches = seeded_batches(25, 4, seed=3)
    with ThreadPoolExecutor(workers) as pool:
        assert run_tasks(draw, batches, executor=pool) == [draw(batch) for batch in batches]


def test_processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert run_tasks(partial(pow, 2), range(5), executor=pool) == [1, 2, 4, 8, 16]


def test_dask():
    distributed = pytest.importorskip("distributed")
    batches = seeded_batches(25, 4, seed=3)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tcp"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, dashboard_address=None, **options) as client:
        executor = client.get_executor()
        assert run_tasks(draw, batches, executor=executor) == run_tasks(draw, batches)
        # Equal tasks, and tuples that Dask would take for calls, are only data.
        assert run_tasks(len, [(abs, -1), (abs, -1)], executor=client) == [2, 2]
        with pytest.raises(ValueError, match="invalid literal"):
            run_tasks(int, ["1", "one"], executor=executor)


def test_a_failure_cancels_the_rest():
    begun = []

    def fail(task):
        begun.append(task)
        time.sleep(0.02)
        raise KeyError(task)

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyError):
        run_tasks(fail, range(200), executor=pool)
    assert len(begun) < 200


def test_batches_use_numpys_spawned_streams_and_leave_the_seed_alone():
    seed = np.random.SeedSequence(7)
    expected = list(map(draw, zip([4, 4, 2], np.random.SeedSequence(7).spawn(3), strict=True)))
    for given in (7, seed, seed):
        assert list(map(draw, seeded_batches(10, 4, given))) == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: seeded_batches(0, 10, 0), "number of simulations"),
        (lambda: seeded_batches(1e3, 10, 0), "whole number"),
        (lambda: seeded_batches(10, 10, -1), "seed=-1"),
        (lambda: run_tasks(abs, [1], executor=4), "not an executor"),
        (lambda: run_tasks(abs, [1], executor=ThreadPoolExecutor), "not an executor"),
        (lambda: run_tasks(abs, [1], progress="yes"), "progress='yes'"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_only_numpys_own_blas_is_rested():
    assert _in_numpy("/env/site-packages/numpy.libs/libscipy_openblas64_.so")
    assert _in_numpy("/env/site-packages/numpy/.dylibs/libscipy_openblas64_.dylib")
    assert not _in_numpy("/numpy/site-packages/scipy.libs/libscipy_openblas.so")
