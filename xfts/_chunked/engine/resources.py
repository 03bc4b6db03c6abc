"""What the user's dask cluster, or else this machine, has to work with."""

import ctypes
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.utils import parse_bytes

_READ_AHEAD = 16  # Tiles: enough for a laptop's threads, and half a gigabyte at most.
_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


def memory_limit(*, lazy: bool) -> int:
    """Return the bytes that a task may use: as configured, on a worker, or in this process."""
    if (configured := dask.config.get("xfts.memory-limit", None)) is not None:
        return int(parse_bytes(configured))
    client = _client() if lazy else None
    workers = client.scheduler_info(n_workers=-1).get("workers", {}) if client else {}
    limits = [worker["memory_limit"] for worker in workers.values() if worker["memory_limit"]]
    return int(min(limits, default=0) or _own_memory())


def _own_memory() -> int:
    """Return the machine's memory, or less if a container or ``ulimit`` allows less."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # "max" stands for no limit.
            limits.append(int(Path(path).read_text()))
    if sys.platform != "win32":
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS)
        ]
    return int(min(limit for limit in limits if limit > 0))


def read_ahead() -> int:
    """Return the number of tiles that a pass may have under way.

    It is a setting, and not the cluster's size, so that a graph never depends on the workers.
    """
    return int(dask.config.get("xfts.read-ahead", _READ_AHEAD))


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
