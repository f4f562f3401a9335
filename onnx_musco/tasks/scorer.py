"""Score models against the original on one set of samples."""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from onnx_musco.arrays import Array, as_array
from onnx_musco.data.dataset import Batch, Dataset
from onnx_musco.errors import MuscoError
from onnx_musco.events import track, warn
from onnx_musco.graph.network import Network
from onnx_musco.runtime.cache import CachedSession
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session
from onnx_musco.runtime.timing import Interval
from onnx_musco.runtime.workers import workers
from onnx_musco.tasks.closeness import ChannelGroups, distances, relative_error
from onnx_musco.tasks.evidence import Evidence, also_giving
from onnx_musco.tasks.intervals import complement
from onnx_musco.tasks.own_metric import OwnMetric
from onnx_musco.tasks.pictures import input_picture
from onnx_musco.tasks.task import Answer, Outputs, Rating, Score, Task

_BATCH_BYTES = 2**22
_CACHE_BYTES = 2**27


@dataclass(frozen=True)
class Example:
    """`rank` says how it was chosen, and `sample` is its text, or its name."""

    rank: str
    sample: str
    before: Answer
    after: Answer


class _Runner:
    """Runs the original and one other model. Only the latest model's session is kept."""

    def __init__(self, original: Network, device: Device) -> None:
        self._original, self._device = CachedSession(original, device, _CACHE_BYTES), device
        self._sessions: dict[int, Session] = {}

    def run(self, batch: Batch, number: int, network: Network | None) -> tuple[Outputs, Outputs]:
        wanted = self._original.run(batch.members, batch.feed)
        if network is None:
            return wanted, wanted
        if number not in self._sessions:
            self._sessions = {number: Session(network, self._device)}
        return wanted, self._sessions[number].run(batch.feed)


class Scorer:
    """Scores by the task's metric, or by the user's `metric` if there is one.

    `given` is the original as the user has it.
    """

    def __init__(
        self,
        task: Task[Any],
        evidence: Evidence,
        data: Dataset,
        device: Device,
        metric: OwnMetric | None,
        given: Network,
    ) -> None:
        self._task, self.data, self.metric, self._given = task, data, metric, given
        self._outputs, self._compared = evidence.outputs, list[str]()
        for name in evidence.outputs:
            # Outputs that come after NMS or TopK change order, so their error is taken before that.
            ends = evidence.ends_behind(name) if name in evidence.selected else []
            self._compared += [each for each in ends or [name] if each not in self._compared]
        self._mixed = [
            name
            for name in self._compared
            if evidence.is_real(name)
            and name not in (*task.alike, *evidence.selected)
            and all(value.size for value in evidence.values[name])
        ]
        self._channel_groups = ChannelGroups(evidence, self._mixed) if self._mixed else None
        runner = _Runner(also_giving(evidence.network, self._compared), device)
        self._runners, self._numbers = workers().hold(runner), itertools.count()
        size = sum(array.nbytes for array in evidence.feeds[0].values()) + 2**15
        self._batches = data.groups(max(_BATCH_BYTES // size, 1))
        self._harms = WeakKeyDictionary[Network, dict[int, tuple[float, float]]]()
        self._rows = WeakKeyDictionary[Network, list[Any]]()
        self.missing_classes: list[str] = []
        """Known once the `original` is scored."""

    @cached_property
    def original(self) -> Score:
        score = self._compare(None)
        score = self.metric.rate(None, score) if self.metric else score
        if score.doubt:
            warn(score.doubt)
        return score

    def score(self, network: Network, broke: Sequence[Score] = ()) -> Score:
        """`broke` are the scores of earlier models that lost more than the limit."""
        score = self._compare(network)
        return self.metric.rate(network, score, broke) if self.metric else score

    def output_error(self, network: Network) -> float | None:
        """That alone, for inputs that need not suit the models. None if there is none."""
        if self._is_rescaled(network):
            return None
        showing, compared = self._showing(network)
        try:
            sums = [
                self._distances(wanted, got, compared, len(batch.members))
                for batch, wanted, got in self._outputs_of(showing, self._batches)
            ]
        except MuscoError:
            return None
        error = relative_error(*map(np.concatenate, zip(*sums))).value
        return error if math.isfinite(error) else None

    def drops_by_size(self, network: Network) -> dict[str, Interval]:
        if network not in self._rows:
            self._compare(network)
        return self._task.drops_by_size(self._rows[network], self.original.metric)

    def examples(self, network: Network) -> list[Example]:
        if network not in self._harms:
            self._compare(network)
        order = sorted(self._harms[network], key=self._harms[network].__getitem__, reverse=True)
        places = {"the worst": 0, "the second worst": 1, "a typical one": len(order) // 2}
        chosen = {
            order[place]: rank for rank, place in reversed(places.items()) if place < len(order)
        }
        examples = []
        for batch, wanted, got in self._outputs_of(network, [(m,) for m in reversed(chosen)]):
            shown = self.data.source.shown(member := batch.members[0])
            shown = replace(shown, picture=shown.picture or input_picture(batch.feed))
            answers = self._task.show(wanted, got, shown)
            examples.append(Example(chosen[member], shown.name or f"sample {member}", *answers))
        return examples

    def _outputs_of(
        self, network: Network | None, groups: Sequence[tuple[int, ...]]
    ) -> Iterator[tuple[Batch, Outputs, Outputs]]:
        """Each batch, with the original's and the network's tensors, the inputs among them."""
        waiting = deque[Batch]()

        def sent() -> Iterator[tuple[Batch]]:
            for batch in self.data.read(groups):
                waiting.append(batch)
                yield (batch,)

        shared = next(self._numbers), workers().share(network)
        for wanted, got in self._runners.call(_Runner.run, sent(), *shared):
            batch = waiting.popleft()
            wanted = {**batch.feed, **wanted}
            yield batch, wanted, {**batch.feed, **got} if network else wanted

    def _showing(self, network: Network) -> tuple[Network, list[str]]:
        """The network with the tensors that are compared among its outputs, and their names."""
        compared = self._compared
        if not all(name in network.producers or name in self._outputs for name in compared):
            compared = list(self._outputs)
        return also_giving(network, compared), compared

    def _compare(self, network: Network | None) -> Score:
        showing, compared = self._showing(network) if network else (None, self._compared)
        rows: list[Any] = []
        sums: list[list[Array]] = []
        harms: dict[int, tuple[float, float]] = {}
        results = self._outputs_of(showing, self._batches)
        for batch, wanted, got in track(results, "Scoring", len(self._batches)):
            count = len(batch.members)
            sums.append(self._distances(wanted, got, compared, count))
            own = self._task.compare(wanted, got, batch, self.data)
            filled = sum(map(self.data.source.filled, batch.members))
            rows += own[:filled] if len(own) == count * self.data.rows_a_sample else own
            by_group = [np.resize(each[:, 0] / (each[:, 3] + 1e-30), count) for each in sums[-1]]
            firsts = own[:: max(len(own) // count, 1)]
            by_task = [*map(self._task.harm, firsts), *[0.0] * count]
            harms |= zip(batch.members, zip(by_task, np.max(by_group, axis=0).tolist()))
        if network:
            self._harms[network], self._rows[network] = harms, rows
        else:
            self.missing_classes = self._task.missing_classes(rows)
        groups = [np.concatenate(parts) for parts in zip(*sums)]
        error = relative_error(*groups)
        lost = Interval(*(100 * min(bound, 1) for bound in (error.value, error.low, error.high)))
        closeness = Rating("closeness", complement(lost), lost)
        unlabelled = self._task.against_original(rows) or closeness
        rescaled = unlabelled is not closeness and self._is_rescaled(network)
        return Score(
            **vars(self._task.against_labels(rows) or unlabelled),
            output_error=unlabelled.drop.value / 100 if rescaled else error.value,
            agreement=unlabelled.value.value if unlabelled.metric == "agreement" else None,
            samples=len(rows) or max(map(len, groups)),
            drop_without_labels=unlabelled.drop.value,
            rescaled=rescaled,
        )

    def _is_rescaled(self, network: Network | None) -> bool:
        is_new = network and _resizes_image(network) and not _resizes_image(self._given)
        return bool(is_new and self._task.lists_cells)

    def _distances(self, wanted: Outputs, got: Outputs, names: list[str], rows: int) -> list[Array]:
        for name in names:
            old, new = as_array(wanted[name]), as_array(got[name])
            if (
                new.dtype.kind == "f"
                and not np.isfinite(new).all()
                and (old.shape != new.shape or (np.isfinite(old) > np.isfinite(new)).any())
            ):
                raise MuscoError(f"output {name!r} is not finite where the original's is")
            if old.shape != new.shape and name in self._mixed:
                raise MuscoError(
                    f"output {name!r} has the shape {list(new.shape)}, "
                    f"but the original's has {list(old.shape)}"
                )
        groups = []
        if self._channel_groups and names is self._compared:
            groups = self._channel_groups.distances(wanted, got, rows)
            names = [name for name in names if name not in self._mixed]
        return groups + [distances(wanted[name], got[name], rows) for name in names]


def _resizes_image(network: Network) -> bool:
    """Whether it does so before its first convolution."""
    first = (node.output[0] for node in network.nodes if "Conv" in node.op_type)
    before = network.computing(list(itertools.islice(first, 1))).nodes
    return any(node.op_type == "Resize" for node in before)
