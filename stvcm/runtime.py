"""Optional imports, memory, progress bars, and work shared among an executor's workers."""

from __future__ import annotations

import importlib
import importlib.util
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, as_completed
from functools import partial
from numbers import Integral
from types import ModuleType
from typing import Any, Self, TypeVar

import numpy as np

from stvcm.errors import DataError, check_choice

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_EXTRAS = {
    "bayes": "arviz numba",
    "dask": '"dask[dataframe,distributed]"',
    "geo": "geopandas numba",
    "sklearn": "scikit-learn",
}
_QUIET_SECONDS = 2.0
MOST_DRAWS = 10_000_000


def require(module: str, extra: str | None = None) -> ModuleType:
    """Import an optional module, or say how to install the extra that brings it.

    Examples
    --------
    >>> require("math").sqrt(4)
    2.0
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        remedy = f"`pip install {_EXTRAS.get(extra or '', package)}`"
        if extra in _EXTRAS:
            remedy = f'`pip install ".[{extra}]"` in the stvcm source folder, or {remedy}'
        raise ImportError(
            f"This needs {package}, which could not be imported ({error}). Run {remedy}.",
            name=module,
        ) from error


def keep_freed_memory() -> None:
    """Freeing one large array makes glibc keep the smaller ones that are freed after it.

    Otherwise it hands each pass's temporaries back to the system, and fetching them again can take
    a third of the time.
    """
    np.empty(4_000_000)  # just under the 32 MiB up to which this works


class Progress:
    """A progress bar on standard error, used as a context manager.

    Parameters
    ----------
    total
        The number of steps, or None if it is not known.
    description
        What is being done.
    progress
        True always shows the bar and False never does. None shows it once the work has taken
        two seconds, and only in a terminal or a notebook, so that logs stay clean.

    Examples
    --------
    >>> with Progress(10, "Simulating", None) as bar:
    ...     bar.update(10)
    """

    def __init__(
        self, total: int | None, description: str = "", progress: bool | None = None
    ) -> None:
        check_choice("progress", progress, (None, True, False))
        self._total, self._description, self._progress = total, description, progress
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._progress or (self._progress is None and (_in_terminal() or _in_notebook())):
            widgets = _in_notebook() and importlib.util.find_spec("ipywidgets") is not None
            self._bar = importlib.import_module("tqdm.notebook" if widgets else "tqdm").tqdm(
                total=self._total,
                desc=self._description,
                delay=0 if self._progress else _QUIET_SECONDS,
                leave=bool(self._progress),
                miniters=0,
            )
            self._done = threading.Event()
            self._clock = threading.Thread(target=self._tick, daemon=True)
            self._clock.start()
        return self

    def _tick(self) -> None:
        """Keep the bar's clock running, so that it also appears during one long step."""
        while not self._done.wait(0.5):
            self._bar.update(0)

    def update(self, n: int = 1) -> None:
        """Count `n` more steps as done."""
        if self._bar is not None:
            self._bar.update(n)

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._done.set()
            self._clock.join()
            self._bar.close()
            self._bar = None


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # no standard error, or a closed one
        return False


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def run_tasks(
    function: Callable[[Task], Answer],
    tasks: Iterable[Task],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    description: str = "Working",
) -> list[Answer]:
    """Return ``[function(task) for task in tasks]``, computed by an executor if one is given.

    The first failure is raised, and cancels the tasks that have not begun. The executor is left
    open. For other processes `function` must pickle: use `functools.partial`, not a closure.

    Examples
    --------
    >>> run_tasks(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    tasks = list(tasks)
    if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"executor={executor!r} is not an executor. Pass, for example, "
            "concurrent.futures.ProcessPoolExecutor(4), or client.get_executor() from Dask."
        )
    with Progress(len(tasks), description, progress) as bar:
        if executor is None:
            answers = []
            for task in tasks:
                answers.append(function(task))
                bar.update()
            return answers
        futures = []
        try:
            for task in tasks:
                # Bound first, because Dask looks inside arguments for keys and nested tasks.
                futures.append(executor.submit(partial(function, task)))
            for future in as_completed(futures):
                future.result()
                bar.update()
        except BaseException:
            for future in futures:
                future.cancel()
            raise
        return [future.result() for future in futures]


def seeded_batches(
    total: int, batch_size: int, seed: int | np.random.SeedSequence | np.random.Generator | None
) -> list[tuple[int, np.random.SeedSequence]]:
    """Split `total` draws into (count, seed) batches, each with its own random stream.

    The streams belong to the batches, so it does not matter which worker takes which.

    Examples
    --------
    >>> [count for count, _ in seeded_batches(250, 100, seed=0)]
    [100, 100, 50]
    """
    for name, count in (("number of simulations", total), ("batch size", batch_size)):
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise ValueError(f"The {name} must be a positive whole number, not {count!r}.")
    if total > MOST_DRAWS:
        raise DataError(f"{total:,} simulations are past the limit of {MOST_DRAWS:,}. Use fewer.")
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    if not isinstance(seed, np.random.SeedSequence):
        try:
            seed = np.random.SeedSequence(seed)
        except (TypeError, ValueError):
            raise ValueError(f"seed={seed!r} must be a whole number, zero or more.") from None
    # The same children as seed.spawn() gives, without changing the caller's object.
    return [
        (
            min(batch_size, total - start),
            np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, batch)),
        )
        for batch, start in enumerate(range(0, total, batch_size))
    ]
