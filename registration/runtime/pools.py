"""Local processes and Dask clusters behind one interface, with each failure as one line."""

from __future__ import annotations

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import contextmanager
from typing import Any, Protocol

from registration.core.errors import WorkerError
from registration.runtime.extras import import_optional

#: Seconds to wait for a scheduler, and then for its first worker.
CONNECT_WITHIN = 4.0
#: Seconds to wait, in the middle of a job, for lost workers to be replaced.
REPLACE_WITHIN = 60.0


class Pool(Protocol):
    def size(self) -> int:
        """How many tasks can run at once."""

    def submit(self, work: Callable[[bytes], Any], parcel: bytes) -> Future: ...

    def result(self, future: Future) -> Any: ...

    def abandon(self, futures: Iterable[Future]) -> None:
        """Stop these as soon as can be. The pool can still be used."""

    def close(self) -> None: ...


class LocalPool:
    """Worker processes, started when first needed. loky does not run the user's script again."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._executor: Any = None

    def size(self) -> int:
        return self._workers

    def submit(self, work: Callable[[bytes], Any], parcel: bytes) -> Future:
        if self._executor is None:
            from loky import ProcessPoolExecutor

            self._executor = ProcessPoolExecutor(
                self._workers, initializer=_serve, initargs=(os.getpid(),)
            )
        with self._explained():
            future: Future = self._executor.submit(work, parcel)
        return future

    def result(self, future: Future) -> Any:
        with self._explained():
            return future.result()

    def abandon(self, futures: Iterable[Future]) -> None:
        self._shut_down(kill=True)

    def close(self) -> None:
        self._shut_down(kill=False)

    def _shut_down(self, kill: bool) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(kill_workers=kill)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except BrokenExecutor as error:
            raise WorkerError(
                "a worker process died, perhaps for want of memory; run again with fewer workers"
            ) from error


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


class DaskPool:
    """A Dask cluster that someone else runs. It gives a lost worker's tasks to the others."""

    def __init__(self, address: str) -> None:
        distributed = import_optional("distributed", WorkerError)
        self._address = address
        try:
            self._client = distributed.Client(address, timeout=CONNECT_WITHIN, set_as_default=False)
        except OSError as error:
            raise WorkerError(f"{address}: no Dask scheduler answers there") from error
        except (ValueError, TypeError, RuntimeError) as error:
            raise WorkerError(f"{address}: cannot be used as a Dask scheduler: {error}") from error
        # The client logs a traceback for a lost scheduler, which we report in one line.
        logging.getLogger("distributed.client").addFilter(self._is_news)
        try:
            self._executor = self._client.get_executor(pure=False)
            self._threads(CONNECT_WITHIN)
        except BaseException:
            self.close()
            raise

    def size(self) -> int:
        return self._threads(REPLACE_WITHIN)

    def submit(self, work: Callable[[bytes], Any], parcel: bytes) -> Future:
        import dask

        self._check_connection()
        # Data that are scattered, as the warning advises, are lost with the worker that has them.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            future: Future = self._executor.submit(work, parcel)
        return future

    def result(self, future: Future) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker as error:
            raise WorkerError(
                f"{self._address}: each worker that tried one task died, perhaps for want of memory"
            ) from error
        except CancelledError as error:
            raise self._lost() from error

    def abandon(self, futures: Iterable[Future]) -> None:
        for future in futures:
            future.cancel()

    def close(self) -> None:
        self._client.close()
        logging.getLogger("distributed.client").removeFilter(self._is_news)

    def _is_news(self, record: logging.LogRecord) -> bool:
        return self._client.status == "running"

    def _threads(self, patience: float) -> int:
        deadline = time.monotonic() + patience
        while True:
            self._check_connection()
            try:
                if count := sum(self._client.nthreads().values()):
                    return int(count)
            except OSError as error:
                raise self._lost() from error
            if time.monotonic() > deadline:
                raise WorkerError(f"{self._address}: the Dask scheduler has no workers")
            time.sleep(0.1)

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _lost(self) -> WorkerError:
        return WorkerError(f"{self._address}: the Dask scheduler went away, or cancelled the job")
