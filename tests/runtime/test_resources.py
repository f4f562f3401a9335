import os

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import onnx_musco
from onnx_musco.runtime import resources, session
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session
from tests import graphs

GB = 2**30
CACHED = (resources._cores_among, resources._quota, resources.memory_bytes)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Eight CPUs, two on each core. Returns a function that adds files to its root."""

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    siblings = "sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
    write({siblings.format(cpu): f"{cpu % 4},{cpu % 4 + 4}" for cpu in range(8)})
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for function in CACHED:
        function.cache_clear()
    yield write
    for function in CACHED:
        function.cache_clear()


def test_the_default_is_the_physical_cores_that_are_allowed(machine, monkeypatch):
    assert Device.named("cpu").threads == 4
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 4, 5})
    assert Device.named("cpu").threads == 2


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/pod/job",
            "sys/fs/cgroup/pod/job/cpu.max": "max 100000",
            "sys/fs/cgroup/pod/job/memory.max": "max",
            "sys/fs/cgroup/pod/cpu.max": "150000 100000",
            "sys/fs/cgroup/pod/memory.max": GB,
        },
        {
            "proc/self/cgroup": "4:memory:/docker/1\n2:cpu,cpuacct:/docker/1\n0::/",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": 200000,
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100000,
            "sys/fs/cgroup/memory/memory.limit_in_bytes": GB,
        },
    ],
)
def test_a_containers_limits_cut_the_cores_and_the_buffers(machine, files):
    machine(files)
    assert (Device.named("cpu").threads, Device().threads) == (2, 2)
    assert resources.affordable(800) == 100
    assert resources.Neighbours().crowd(2)


def test_a_group_without_limits_changes_nothing(machine):
    machine(
        {
            "proc/self/cgroup": "4:memory:/\n2:cpu:/",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": -1,
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100000,
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
        }
    )
    assert resources.all_cores() == 4
    assert resources.memory_bytes() == resources.psutil.virtual_memory().total


def test_cores_limits_sessions_and_blas_for_the_run_only(machine):
    def threads():
        return Device().threads, {pool["num_threads"] for pool in threadpool_info()}

    def metric(*_):
        seen.append(threads())
        return 1.0

    seen, evaluate = [], onnx_musco.evaluate
    with threadpool_limits(2):
        before = threads()
        evaluate(graphs.small_cnn(), graphs.images(2), metric=metric, cores=1)
        assert (seen[0], threads()) == ((1, {1}), before)


@pytest.mark.parametrize(("busy_cpus", "spins"), [(0.1, True), (6, False)])
def test_work_does_not_spin_beside_busy_neighbours(machine, monkeypatch, busy_cpus, spins):
    clocks = iter([(-1, 0), (0, busy_cpus)])
    monkeypatch.setattr(resources.Neighbours, "_clocks", lambda _: next(clocks))
    monkeypatch.setattr(session, "_neighbours", resources.Neighbours())

    def spinning(**kind):
        options = Session(graphs.network(graphs.small_cnn()), Device(), **kind).inner
        try:
            entry = "session.intra_op.allow_spinning"
            return options.get_session_options().get_session_config_entry(entry) != "0"
        except RuntimeError:
            return True

    assert (spinning(), spinning(timed=True)) == (spins, True)
