"""Workers on Ray: an actor for each, and tasks for solves. Ray places and restarts them."""

import functools
import itertools
import shutil
import tempfile
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, cast

import ray
from onnxruntime import OrtValue
from ray.exceptions import RayError, RayTaskError
from ray.util.placement_group import placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy
from threadpoolctl import threadpool_limits

from onnx_musco.algebra.products import multiplying_with
from onnx_musco.errors import InputError, MuscoError, first_line
from onnx_musco.events import listening, warn
from onnx_musco.runtime.multiplier import RuntimeMultiplier
from onnx_musco.runtime.providers import CPU, Device
from onnx_musco.runtime.resources import limited_cores
from onnx_musco.runtime.session import to_device, to_host
from onnx_musco.runtime.workers import Held, Value, Workers

_RESTARTS = 5
_CALLS_AHEAD = 3
_PLACING_SECONDS = 60


def _teach_ray(threads: int) -> None:
    """A device arrives as the worker's own, and a runtime's value as its array."""
    ray.util.register_serializer(
        Device, serializer=lambda _: threads, deserializer=lambda count: Device(CPU, count)
    )
    ray.util.register_serializer(
        OrtValue, serializer=to_host, deserializer=lambda array: to_device(array, "cpu")
    )


def _run(threads: int, work: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    """Its result, and its warnings."""
    with (
        listening(None) as warnings,
        limited_cores(threads),
        threadpool_limits(threads),
        multiplying_with(RuntimeMultiplier(Device(CPU, threads))),
    ):
        return work(*arguments), warnings


class _Host:
    def __init__(self, threads: int, folder: str) -> None:
        """`folder` is the same after a restart, so what a dead worker left there is removed."""
        _teach_ray(threads)
        self._threads, self._parts = threads, dict[str, Held]()
        self._folder = Path(tempfile.gettempdir(), folder)
        self.clear()
        self._folder.mkdir(0o700)
        tempfile.tempdir = str(self._folder)

    def call(
        self, key: str, stored: list[Any], method: Callable[..., Any], *arguments: Any
    ) -> tuple[Any, list[str]]:
        if key not in self._parts:
            self._parts[key] = Held(ray.get(stored[0]))
        return _run(self._threads, next, self._parts[key].call(method, [arguments]))

    def drop(self, key: str) -> None:
        if part := self._parts.pop(key, None):
            part.close()

    def clear(self) -> None:
        for key in list(self._parts):
            self.drop(key)
        shutil.rmtree(self._folder, ignore_errors=True)


def _in_order(calls: Iterable[Any], ahead: int) -> Iterator[Any]:
    """Only so many are under way at once, which bounds what the object store holds."""
    pending = deque[Any]()
    for call in calls:
        pending.append(call)
        if len(pending) >= ahead:
            yield _result(pending.popleft())
    while pending:
        yield _result(pending.popleft())


def _result(call: Any) -> Any:
    try:
        result, warnings = ray.get(call)
    except RayError as error:
        if isinstance(error, RayTaskError) and not isinstance(error.cause, RayError):
            raise error.cause from error
        raise MuscoError(
            f"a Ray worker failed for good ({first_line(error)}); check the cluster's memory, "
            "or use fewer --workers"
        ) from error
    for warning in warnings:
        warn(warning)
    return result


def _merged(merge: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    for warning in (*first[1], *second[1]):
        warn(warning)
    return merge(first[0], second[0])


class _HeldByActors(Held):
    def __init__(self, part: Any, actors: list[Any], start_task: Callable[..., Any]) -> None:
        self._key, self._stored, self._actors = uuid.uuid4().hex, ray.put(part), actors
        self._start_task = start_task

    def call(
        self, method: Callable[..., Value], items: Iterable[tuple[Any, ...]], *common: Any
    ) -> Iterator[Value]:
        return _in_order(self._started(method, items, *common), _CALLS_AHEAD * len(self._actors))

    def total(self, merge: Callable[[Value, Value], Value], *call: Any) -> Value:
        """Workers merge in pairs, so that only two results cross the link to this process."""
        calls = deque(self._started(*call))
        while len(calls) > 2:
            calls.append(self._start_task(_merged, merge, calls.popleft(), calls.popleft()))
        return cast(Value, functools.reduce(merge, map(_result, calls)))

    def _started(self, method: Any, items: Iterable[Any], *common: Any) -> Iterator[Any]:
        # In a list, the part is not fetched anew for every call.
        known, actors = (self._key, [self._stored], method), itertools.cycle(self._actors)
        return (actor.call.remote(*known, *item, *common) for actor, item in zip(actors, items))

    def close(self) -> None:
        for actor in self._actors:
            actor.drop.remote(self._key)


class RayWorkers(Workers):
    def __init__(self, count: int | None, cores: int | None) -> None:
        """By default there is one for each node. They share the cluster's CPUs evenly."""
        nodes = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
        self.count = count or max(sum(map(bool, nodes)), 1)
        sizes = range(1, min(max(nodes), cores or max(nodes)) + 1)
        fitting = [size for size in sizes if sum(cpus // size for cpus in nodes) >= self.count]
        if not fitting:
            raise InputError(
                f"the cluster has {sum(nodes)} CPUs, too few for {self.count} workers; "
                "lower --workers"
            )
        threads = fitting[-1]
        _teach_ray(threads)
        self._group = placement_group([{"CPU": threads}] * self.count, "SPREAD")
        if not self._group.wait(_PLACING_SECONDS):
            remove_placement_group(self._group)
            raise InputError(
                f"the cluster has no {self.count} × {threads} CPUs free; lower --workers or --cores"
            )
        # The group reserves the CPUs. Tasks count them, since they run while the actors wait.
        host: Any = ray.remote(_Host)
        self._actors = [
            host.options(
                num_cpus=0,
                max_restarts=_RESTARTS,
                max_task_retries=_RESTARTS,
                scheduling_strategy=PlacementGroupSchedulingStrategy(self._group, index),
            ).remote(threads, f"onnx-musco-{uuid.uuid4().hex}")
            for index in range(self.count)
        ]
        task = ray.remote(_run).options(
            num_cpus=threads, scheduling_strategy=PlacementGroupSchedulingStrategy(self._group)
        )
        self._start_task = functools.partial(task.remote, threads)
        try:
            ray.get([actor.drop.remote("") for actor in self._actors])
        except RayError as error:
            self.close()
            cause = str(error).strip().splitlines()[-1]
            raise InputError(
                f"a Ray worker did not start ({cause}); install this onnx-musco on every node"
            ) from error

    def hold(self, part: Any) -> Held:
        return _HeldByActors(part, self._actors, self._start_task)

    def share(self, value: Value) -> Value:
        return cast(Value, ray.put(value))

    def solve(self, problems: Iterable[Callable[[], Value]]) -> Iterator[Value]:
        return _in_order(map(self._start_task, problems), _CALLS_AHEAD * self.count)

    def close(self) -> None:
        cleared = [actor.clear.remote() for actor in self._actors]
        ray.wait(cleared, num_returns=len(cleared), timeout=10)
        remove_placement_group(self._group)
