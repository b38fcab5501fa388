"""Run a measurement in a process of its own, under caps, and read its memory. Needs Linux."""

import ctypes
import logging
import multiprocessing
import os
import re
import resource
import threading
import warnings
from pathlib import Path

import psutil

GB = 1e9
TIME_CAP = 120.0
MEMORY_CAP = int(0.75 * psutil.virtual_memory().total)


class FailedError(Exception):
    """The process ran into a cap, raised or died."""


class OutOfTimeError(FailedError):
    """The process was ended at its time limit."""


def isolated(function, *arguments, seconds=TIME_CAP, forks=True):
    """Return ``function(*arguments)`` from a new process, with this one's thread settings.

    A fork starts sooner. But it copies each page that it touches and restarts BLAS's threads,
    which adds about 30 ms to the first call of anything.
    """
    context = multiprocessing.get_context("forkserver" if forks else "spawn")
    # This saves seconds of imports in each process, and calls nothing.
    context.set_forkserver_preload(["sk_corap", "pandas", "tensorly.decomposition", "pyttb"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(theirs, function, arguments))
    process.start()
    theirs.close()
    try:
        if not ours.poll(seconds):
            raise OutOfTimeError(f"over {seconds:.0f} s")
        result, fault = ours.recv()
    except EOFError:
        raise FailedError("the process died") from None
    finally:
        process.kill()
        process.join()
    if fault:
        raise FailedError(fault)
    return result


def _serve(pipe, function, arguments):
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    cap = MEMORY_CAP if hard == resource.RLIM_INFINITY else min(MEMORY_CAP, hard)
    resource.setrlimit(resource.RLIMIT_AS, (cap, hard))
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for stream in (1, 2):  # compiled peers print banners
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    try:
        pipe.send((function(*arguments), None))
    except Exception as error:
        pipe.send((None, f"{type(error).__name__}: {error}"))
    os._exit(0)  # pygenten aborts in the interpreter's shutdown


def with_extra_memory(function):
    """Return the function's result, and the bytes by which it raised the resident memory."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # or else the function could reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = _status("VmRSS")
    return function(), _status("VmHWM") - before


def with_own_memory(function):
    """Return the function's result, and the process's peak memory without mapped files."""
    samples, done = [_status("RssAnon")], threading.Event()

    def watch():
        while not done.wait(0.002):
            samples.append(_status("RssAnon"))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return function(), max(samples)
    finally:
        done.set()
        watcher.join()


def _status(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])
