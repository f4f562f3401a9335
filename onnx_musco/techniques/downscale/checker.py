"""The checks that a downscaled model must pass before it is used."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from onnx_musco.arrays import Feed, Shape, as_array
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import RuntimeFailure, Session
from onnx_musco.tasks.evidence import also_giving
from onnx_musco.techniques.downscale.cells import NotScalable
from onnx_musco.techniques.downscale.reading import BoxList, Reading, as_rows, blind_run
from onnx_musco.techniques.downscale.trace import Trace

_TOLERANCE = 2e-3


class Checker:
    """Finds out which other batches and sizes the original takes, whatever its inputs declare."""

    def __init__(self, network: Network, trace: Trace, sample: Feed, stride: int) -> None:
        self._network, self._sample = network, sample
        twice = {name: np.concatenate([a, a]) if a.ndim else a for name, a in sample.items()}
        feeds, self._wanted = [sample, twice], []
        # Sizes that are no multiples of the stride show how grids are rounded.
        for more in ((stride, 0), (0, stride), trace.original, (stride // 2, 2), (1, 1), (-1, -1)):
            image = sample[trace.image]
            for axis, extra in enumerate(more, trace.axis):
                image = image.take(range(image.shape[axis] + extra), axis, mode="wrap")
            feeds.append({**sample, trace.image: image})
        session = Session(also_giving(network, trace.exits), Device())
        for feed in feeds:
            with suppress(RuntimeFailure):
                self._wanted.append((feed, _shapes(session.run(feed), trace)))
        self.takes_other_sizes = len({f[trace.image].shape[1:] for f, _ in self._wanted}) > 1

    def require_passed(self, model: Network, trace: Trace, readings: Mapping[str, Reading]) -> None:
        failed = f"a trial at {trace.size[0]}x{trace.size[1]}"
        try:
            session = Session(also_giving(model, trace.exits), Device())
            if any(_shapes(session.run(feed), trace) != old for feed, old in self._wanted):
                raise NotScalable(f"{failed} changed the shape of an output")
            if name := self._decoded_otherwise(model, trace, readings):
                raise NotScalable(f"{failed} changed how {name!r} is decoded")
        except RuntimeFailure as error:
            raise NotScalable(f"{failed} did not run ({error})") from error

    def _decoded_otherwise(
        self, model: Network, trace: Trace, readings: Mapping[str, Reading]
    ) -> str | None:
        """In a blind run, boxes must be the original's top left ones, enlarged. What is summed
        up over the last layers' grid must not change at all."""
        names = [name for name, reading in readings.items() if isinstance(reading, BoxList)]
        if not trace.body.issuperset(trace.cuts.keys() - {trace.image}):
            early = (name for name in model.output_names if _is_before_tail(name, trace))
            names += [name for name in early if name not in trace.cuts]
        runs = [blind_run(each, names, self._sample) for each in (self._network, model) if names]
        for name in names:
            old, new = (as_array(run[name]).reshape(1, -1, 1).astype(float) for run in runs)
            if isinstance(reading := readings.get(name), BoxList):
                ((axis, cells),) = trace.cuts[name].items()
                old, new = (as_rows(run[name], axis) for run in runs)
                lengths = reading.lengths.reshape(2, -1)
                growth = (np.divide(trace.original, trace.size) - 1) @ lengths
                old, new = old[:, cells.kept] * (1 + growth), new[:, : len(cells.kept)]
            if (np.abs(new - old) > _TOLERANCE * np.abs(old).max(axis=(0, 1))).any():
                return name
        return None


def _is_before_tail(name: str, trace: Trace) -> bool:
    return trace.network.producers.get(name) not in trace.tail


def _shapes(results: Feed, trace: Trace) -> dict[str, Shape]:
    """But for the tail's: how many boxes are chosen may depend on the values."""
    return {n: as_array(value).shape for n, value in results.items() if _is_before_tail(n, trace)}
