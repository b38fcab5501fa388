"""Give BLAS's threads one block each, in place of a share of every product.

A thread that converts, checks and multiplies its own block keeps it in cache, and the many small
products on the cores run faster without BLAS waking its pool. It also stops the two pools that
the NumPy and SciPy wheels bring from competing.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, ClassVar, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 32  # past this, the interpreter lock is the bottleneck


class _Borrowed:
    """BLAS's thread count is global, so overlapping fits share one change of it."""

    lock = threading.Lock()
    users = 0
    n_threads = 1
    counts: ClassVar[list[int]] = []
    pools: ClassVar[dict[int, ThreadPoolExecutor]] = {}  # by size; starting threads is dear


@cache
def _blas() -> list[Any]:
    """Return a controller for each BLAS. Their own `limit` would be dear beside a small fit."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def borrowed_threads() -> Iterator[int]:
    """Limit BLAS to one thread, and yield the number that it had."""
    with _Borrowed.lock:
        if not _Borrowed.users:
            _Borrowed.counts = counts = [library.num_threads for library in _blas()]
            _Borrowed.n_threads = min(*counts, _MOST_THREADS) if counts else 1
            for library in _blas():
                library.set_num_threads(1)
        _Borrowed.users += 1
    try:
        yield _Borrowed.n_threads
    finally:
        with _Borrowed.lock:
            _Borrowed.users -= 1
            if not _Borrowed.users:
                for library, count in zip(_blas(), _Borrowed.counts):
                    library.set_num_threads(count)
                while _Borrowed.pools:
                    _Borrowed.pools.popitem()[1].shutdown()


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> Iterator[Result]:
    """Yield the results in order, holding at most two a thread. Needs `borrowed_threads`."""
    if n_threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    with _Borrowed.lock:
        pool = _Borrowed.pools.setdefault(n_threads, ThreadPoolExecutor(n_threads, "sk_corap"))
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) == 2 * n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])
