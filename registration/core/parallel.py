"""Run independent tasks on all cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def in_parallel(work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> list[Outcome]:
    """The outcomes in order.

    Threads, since NumPy frees the interpreter and PDAL cannot be forked.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores)
    try:
        with threadpool_limits(1, "blas"):
            return list(pool.map(work, tasks))
    finally:
        pool.shutdown(cancel_futures=True)
