"""What the user's dask cluster, or else this machine, has to work with."""

import ctypes
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes


def memory_limit(*, lazy: bool) -> int:
    """Return the bytes that a task may use: as configured, on a worker, or on this machine."""
    if (configured := dask.config.get("xfts.memory-limit", None)) is not None:
        return int(parse_bytes(configured))
    workers = _client().scheduler_info()["workers"].values() if lazy and _client() else []
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    return int(min(limits, default=0) or _machine_memory())


@cache
def _machine_memory() -> int:
    return int(psutil.virtual_memory().total)


def n_threads() -> int:
    """Return the number of tasks that can run at once."""
    on_cluster = sum(_client().nthreads().values()) if _client() else 0
    return int(on_cluster or dask.config.get("num_workers", None) or CPU_COUNT)


def release_memory() -> None:
    """Hand freed memory back to the system, where the allocator is glibc's.

    It otherwise keeps a few chunks' worth for each thread that has ever read one.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _client() -> Any:
    """Return the running client, if there is one, without importing distributed."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_client()
    return None
