"""Running calls in local processes, any of which may die.

A pool breaks as a whole when one of its processes dies, and cannot say which call was to blame.
So each worker here is a pool of one, from joblib's loky, and is given one call at a time.
"""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from itertools import islice
from typing import Any

from rbdo_core.errors import check_count
from rbdo_core.simulator.packing import Packer, call_packed

DIED = "the process that ran it died"
IDLE_SECONDS = 60

# Linear algebra's last digits depend on its number of threads, which must not depend on `jobs`.
THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def check_jobs(jobs: Any) -> int:
    if isinstance(jobs, int) and jobs == -1:
        return jobs
    return check_count("jobs, unless it is -1 for every core,", jobs, most=1024)


class Processes:
    """Up to `jobs` workers, started as they are needed and kept for the next `run`."""

    def __init__(self, jobs: int):
        from joblib import cpu_count

        self.jobs: int = cpu_count() if jobs == -1 else jobs
        self._idle: list[Any] = []

    def run(
        self, function: Callable[[Any], Any], arguments: Iterable[tuple[int, Any]]
    ) -> Generator[tuple[int, Any], None, None]:
        """Each numbered argument's result as it finishes; DIED if its process died twice."""
        if multiprocessing.current_process().daemon:  # a Dask worker, which may have no children
            yield from ((number, function(argument)) for number, argument in arguments)
            return
        pack = Packer()
        packed = pack(function, "The function")
        waiting = ((number, pack(argument, "A value")) for number, argument in arguments)
        busy: dict[Future[Any], tuple[Any, int, bytes]] = {}
        died_once = set()

        def start(number: int, argument: bytes) -> None:
            worker, future = self._submit(packed, argument)
            busy[future] = worker, number, argument

        try:
            while True:
                for call in islice(waiting, self.jobs - len(busy)):
                    start(*call)
                if not busy:
                    return
                for future in wait(busy, return_when=FIRST_COMPLETED).done:
                    worker, number, argument = busy.pop(future)
                    if not isinstance(future.exception(), BrokenExecutor):
                        self._idle.append(worker)
                        yield number, future.result()
                    elif number in died_once:
                        yield number, DIED
                    else:  # it may have been killed from outside, through no fault of this call
                        died_once.add(number)
                        start(number, argument)
        finally:
            for worker, _, _ in busy.values():
                worker.shutdown(kill_workers=True)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().shutdown(wait=False)

    def _submit(self, function: bytes, argument: bytes) -> tuple[Any, Future[Any]]:
        from joblib.externals.loky import ProcessPoolExecutor

        while self._idle:
            worker = self._idle.pop()
            try:
                return worker, worker.submit(call_packed, function, argument)
            except BrokenExecutor:  # it died while idle
                continue
        worker = ProcessPoolExecutor(
            max_workers=1,
            timeout=IDLE_SECONDS,
            initializer=_end_with,
            initargs=(os.getpid(),),
            env={} if sets_threads() else dict.fromkeys(THREAD_SETTINGS, "1"),
        )
        return worker, worker.submit(call_packed, function, argument)


def sets_threads() -> bool:
    """Whether the user has chosen the number of threads."""
    return any(name in os.environ for name in THREAD_SETTINGS)


def _end_with(parent: int) -> None:
    """Make this worker end when its parent is killed, since nobody could save its result."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
