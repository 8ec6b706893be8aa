"""Parallel work through joblib or threads, with random seeds and progress bars."""

from __future__ import annotations

import numbers
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from mbpandas.errors import BalancingError, allowing_underflow, check_flag
from mbpandas.limits import Limits, get_limits, set_limits

# By default, a progress bar appears only once a run has taken this many seconds.
PATIENCE = 2.0
# Copying is limited by memory bandwidth, so more threads than this do not help.
MAX_THREADS = 4
# Columns of fewer rows than this are copied in one thread.
THREADED_ROWS = 200_000

_tick: ContextVar[Callable[[], None] | None] = ContextVar("tick", default=None)


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    """Return a fresh seed sequence for None, a whole number or a generator."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    if seed is None or (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        return np.random.SeedSequence(None if seed is None else int(seed))
    raise BalancingError(
        f"seed= must be a whole number of at least 0 or a NumPy Generator, not {seed!r}."
    )


def _watched() -> bool:
    """Tell whether errors go to a terminal or a notebook, and not to a log or a pipe."""
    notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return notebook or getattr(sys.stderr, "isatty", bool)()


def _bars_are_disabled() -> bool:
    """Read tqdm's own switch, which tqdm ignores once it is passed ``disable=``."""
    return os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false", "no", "off")


def progress_bar(
    label: str, total: int | None = None, progress: bool | None = None, unit: str = "it"
) -> Any:
    """Return a progress bar. With ``progress=None`` it shows only on slow, watched work."""
    from tqdm import tqdm

    shown = _watched() if progress is None else check_flag("progress", progress)
    hidden = not shown or sys.stderr is None or _bars_are_disabled()
    delay = 0 if progress else PATIENCE
    return tqdm(total=total, desc=label, unit=unit, disable=hidden, delay=delay)


@contextmanager
def counting_steps(label: str, unit: str = " steps") -> Iterator[None]:
    """Count the calls of `step_done` on a bar, which is made only once the work is slow."""
    start = time.monotonic()
    count = 0
    bar: Any = None

    def tick() -> None:
        nonlocal count, bar
        count += 1
        if bar is None and time.monotonic() - start > PATIENCE and _watched():
            bar = progress_bar(label, progress=True, unit=unit)
        if bar is not None:
            bar.update(count - bar.n)

    # Nested work counts its steps on the outermost bar.
    token = _tick.set(_tick.get() or tick)
    try:
        yield
    finally:
        _tick.reset(token)
        if bar is not None:
            bar.close()


def step_done() -> None:
    """Count one step on the progress bar of the enclosing `counting_steps`, if any."""
    if tick := _tick.get():
        tick()


def in_threads(copy: Callable[[int], None], count: int, rows: int) -> None:
    """Call ``copy`` for each of ``count`` columns, in threads if they are long.

    OMP_NUM_THREADS caps the threads, as joblib and Dask set it to a worker's share of cores.
    """
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    cores = int(allowed) if allowed.isdigit() else (os.cpu_count() or 1)
    threads = min(cores, MAX_THREADS)
    if threads < 2 or rows < THREADED_ROWS:
        return _call_for_each(copy, range(count))
    chunks = [range(count * j // threads, count * (j + 1) // threads) for j in range(threads)]
    with ThreadPoolExecutor(threads - 1) as pool:
        futures = [pool.submit(_call_for_each, copy, chunk) for chunk in chunks[1:]]
        _call_for_each(copy, chunks[0])
        for future in futures:
            future.result()


def _call_for_each(function: Callable[[int], None], places: range) -> None:
    for place in places:
        function(place)


@allowing_underflow
def under_limits(
    limits: Limits, function: Callable[[Any, Any], Any], shared: Any, task: Any
) -> Any:
    """Run a task under the size limits of the process that sent it."""
    # They differ only in a worker process, and all of its tasks set the same limits.
    if get_limits() != limits:
        set_limits(**vars(limits))
    return function(shared, task)


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Sequence[Any],
    sizes: Sequence[int],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Any]:
    """Return ``function(shared, task)`` for each task, in order.

    Each task advances the progress bar by its entry in ``sizes``. ``n_jobs=None`` follows
    `joblib.parallel_config`. Every call gets the same ``shared`` object, so that Dask can send
    it to each worker only once.
    """
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise BalancingError(
            f"n_jobs= must be a number of processes, or -1 for all cores, not {n_jobs!r}."
        )
    calls = (delayed(under_limits)(get_limits(), function, shared, task) for task in tasks)
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend hands back only a list.
        parallel = Parallel(n_jobs=n_jobs)
    results = []
    with progress_bar(label, sum(sizes), progress) as bar:
        for result, size in zip(parallel(calls), sizes, strict=True):
            results.append(result)
            bar.update(size)
    return results
