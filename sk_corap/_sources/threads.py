"""Give BLAS's threads one block each, in place of a share of every product.

A thread that converts, checks and multiplies its own block keeps it in cache, and the many small
products on the cores run faster without BLAS waking its pool. It also stops the two pools that
the NumPy and SciPy wheels bring from competing.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, ClassVar, TypeVar

from threadpoolctl import ThreadpoolController

from .._kernels.interrupts import cancellation

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 32  # past this, the interpreter lock is the bottleneck


class _Borrowed:
    """What overlapping fits share: the first one sees how many threads BLAS had."""

    lock = threading.Lock()
    users: ClassVar[list[int]] = []  # the thread of each borrower
    n_threads = 1
    pools: ClassVar[dict[int, ThreadPoolExecutor]] = {}  # by size; starting threads is dear


def _forget_other_threads() -> None:
    """Start afresh in a forked child, which has only the thread that forked."""
    _Borrowed.lock = threading.Lock()
    _Borrowed.users = [user for user in _Borrowed.users if user == threading.get_ident()]
    _Borrowed.pools = {}


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


class _BlasController(ThreadpoolController):
    """Looks only at the libraries whose names could be those of a BLAS.

    Resolving the paths of hundreds of others takes several times as long as a small fit. A release
    of threadpoolctl that lacks this hook looks at them all, with the same result.
    """

    def _make_controller_from_path(self, filepath: str) -> None:
        name = os.path.basename(filepath).lower()
        if any(part in name for part in ("blas", "blis", "lapack", "mkl", "accelerate")):
            super()._make_controller_from_path(filepath)


@cache
def _libraries() -> ThreadpoolController:
    """Find the libraries of linear algebra."""
    return _BlasController()


@cache
def _blas() -> list[Any]:
    """Return a controller for each BLAS. Their own `limit` would be dear beside a small fit."""
    return _libraries().select(user_api="blas").lib_controllers


@cache
def _no_library() -> Any:
    return _libraries().select(user_api=[])


@contextmanager
def _serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread, and undo just what this did, on the thread that did it.

    That is right whether the count belongs to the process (OpenBLAS) or to each thread (MKL).
    """
    with _Borrowed.lock:
        taken = [(library, n) for library in _blas() if (n := library.num_threads or 1) > 1]
        for library, _ in taken:
            library.set_num_threads(1)
    try:
        yield
    finally:
        if taken:
            # threadpoolctl 3.8 ignores every thread but the first to set a count, until that
            # one leaves a limit. An empty limit is enough.
            with _Borrowed.lock, _no_library().limit():
                for library, count in taken:
                    if library.num_threads == 1:  # otherwise, the user has chosen anew
                        library.set_num_threads(count)


@contextmanager
def borrowed_threads() -> Iterator[int]:
    """Limit BLAS to one thread, and yield the number that it had."""
    with _Borrowed.lock:
        if not _Borrowed.users:
            counts = [library.num_threads or 1 for library in _blas()]
            _Borrowed.n_threads = min(*counts, _MOST_THREADS) if counts else 1
        _Borrowed.users.append(user := threading.get_ident())
    try:
        with _serial_blas():
            yield _Borrowed.n_threads
    finally:
        with _Borrowed.lock:
            if user in _Borrowed.users:  # A fork may have removed it.
                _Borrowed.users.remove(user)
            idle = [] if _Borrowed.users else list(_Borrowed.pools.values())
            if idle:
                _Borrowed.pools.clear()
        for pool in idle:
            pool.shutdown()


def _on_one_thread(
    function: Callable[[Item], Result], item: Item, cancelled: threading.Event
) -> Result:
    cancellation.set(cancelled)
    with _serial_blas():
        return function(item)


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], n_threads: int
) -> Generator[Result, None, None]:
    """Yield the results in order, holding at most two a thread. Needs `borrowed_threads`."""
    if n_threads == 1 or (isinstance(items, Sized) and len(items) == 1):
        yield from map(function, items)
        return
    with _Borrowed.lock:
        pool = _Borrowed.pools.setdefault(n_threads, ThreadPoolExecutor(n_threads, "sk_corap"))
    pending: deque[Future[Result]] = deque()
    cancelled = threading.Event()
    try:
        for item in items:
            pending.append(pool.submit(_on_one_thread, function, item, cancelled))
            if len(pending) == 2 * n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        cancelled.set()  # After an error or Ctrl-C, this stops the kernels that still run.
        wait([future for future in pending if not future.cancel()])
