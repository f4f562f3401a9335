"""The cores, memory and disk that this process may use, in a container or outside one."""

import functools
import math
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

import psutil
from threadpoolctl import ThreadpoolController

_ROOT = Path("/")
_AMPLE_MEMORY = 8 * 2**30
_core_limit: ContextVar[int | None] = ContextVar("core_limit", default=None)


def all_cores() -> int:
    """Physical cores, as ONNX Runtime takes by default, within the affinity and the quota."""
    return _cores_among(_allowed_cpus())


def working_cores() -> int:
    return min(all_cores(), _core_limit.get() or all_cores())


@contextmanager
def limited_cores(limit: int | None) -> Iterator[None]:
    """Holds for the sessions that are not timed, and for BLAS. No thread pool is made larger."""
    with ExitStack() as stack:
        stack.callback(_core_limit.reset, _core_limit.set(limit))
        for pool in ThreadpoolController().lib_controllers:
            if (threads := pool.num_threads or 0) > working_cores():
                stack.callback(pool.set_num_threads, threads)
                pool.set_num_threads(working_cores())
        yield


@functools.cache
def memory_bytes() -> int:
    limits = (_numbers(group, "memory.max", "memory.limit_in_bytes") for group in _groups("memory"))
    return min([psutil.virtual_memory().total, *(limit[0] for limit in limits if limit)])


def affordable(size: int) -> int:
    """A buffer's size, cut in proportion where memory is small.

    It goes by the limit and not by what is free, so that runs repeat.
    """
    return int(size * min(memory_bytes() / _AMPLE_MEMORY, 1))


def free_bytes(folder: Path) -> int:
    """Files in a memory file system count against the memory limit."""
    free, real = shutil.disk_usage(folder).free, folder.resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if real.is_relative_to(m.mountpoint)]
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return min(free, memory_bytes() // 2) if nearest and nearest.fstype == "tmpfs" else free


class Neighbours:
    """Watches how much of our CPUs other processes take."""

    _SHORTEST_LOOK = 0.25
    _SLACK = 0.25

    def __init__(self) -> None:
        self._last, self._cpus_taken = self._clocks(), 0.0

    def crowd(self, threads: int) -> bool:
        """Whether so many threads would have to wait for a CPU, or would use up a quota."""
        if time.monotonic() - self._last[0] >= self._SHORTEST_LOOK:
            before, self._last = self._last, self._clocks()
            elapsed, others = (now - then for now, then in zip(self._last, before))
            self._cpus_taken = others / elapsed
        cpus = len(_allowed_cpus())
        return _quota() < cpus or threads + self._cpus_taken > cpus + self._SLACK

    @staticmethod
    def _clocks() -> tuple[float, float]:
        allowed, times = _allowed_cpus(), enumerate(psutil.cpu_times(percpu=True))
        busy = sum(t.user + t.system + getattr(t, "nice", 0) for cpu, t in times if cpu in allowed)
        return time.monotonic(), busy - time.process_time()


def _allowed_cpus() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


@functools.cache
def _cores_among(cpus: frozenset[int]) -> int:
    folder = _ROOT / "sys/devices/system/cpu"
    siblings = {_text(folder / f"cpu{cpu}/topology/thread_siblings_list") for cpu in cpus}
    physical = len(siblings) if all(siblings) else psutil.cpu_count(logical=False) or len(cpus)
    return math.ceil(min(physical, len(cpus), _quota()))


@functools.cache
def _quota() -> float:
    """In CPUs."""
    files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    pairs = (_numbers(group, *files) for group in _groups("cpu"))
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in either version of Linux's cgroups.

    A container may see its own group at the top, under a path that names the host's.
    """
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top = _ROOT / "sys/fs/cgroup" / (controller if controllers else "")
            own = PurePosixPath(path.lstrip("/"))
            yield from (top / group for group in (own, *own.parents))


def _numbers(folder: Path, *files: str) -> list[int]:
    """Without `max` and -1, which stand for no limit."""
    words = (word for file in files for word in _text(folder / file).split())
    return [int(word) for word in words if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
