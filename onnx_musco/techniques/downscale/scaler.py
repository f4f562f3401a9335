"""What is known of one model's resolution: the sizes that it allows, and how to get each."""

import math
from collections.abc import Sequence
from contextlib import suppress

from onnx_musco.arrays import Feed, Shape
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network
from onnx_musco.graph.normalize import normalize
from onnx_musco.runtime.probe import probe
from onnx_musco.tasks.evidence import image_input
from onnx_musco.techniques.downscale.cells import NotScalable, Pair, stride_of
from onnx_musco.techniques.downscale.checker import Checker
from onnx_musco.techniques.downscale.reading import Map, read_exits
from onnx_musco.techniques.downscale.restore import AnySize
from onnx_musco.techniques.downscale.rewrite import folded, with_smaller_image
from onnx_musco.techniques.downscale.trace import Trace, shapes_of_one_run

_FIRST_OPSET = 11
_SMALLEST_SHARE, _MOST_SIZES = 0.4, 14


class Scaler:
    """Raises `NotScalable` unless the mildest size passes the checks. So does any that is used.

    `sizes` go from the mildest to the strongest, for an image of the size `original`, which all
    `feeds` have.
    """

    def __init__(self, network: Network, tensors: Tensors, feeds: Sequence[Feed]) -> None:
        self._sample = feeds[0]
        self._image, self._axis = _image_of(network, self._sample)
        self.original = self.size_of(self._sample[self._image].shape)
        self._network = normalize(network)
        self._shapes = shapes_of_one_run(self._network, tensors)
        stride = step = self._stride()
        # Without results on a grid, it does no harm that the last grid is rounded.
        if stride >= 32 and not self._traces(stride)[0].exits:
            step //= 2
        step *= math.ceil(max(self.original) * (1 - _SMALLEST_SHARE) / (_MOST_SIZES * step))
        first, *_ = traces = self._traces(step)
        self.sizes = [trace.size for trace in traces if trace.exits == first.exits]
        self._readings, self._checked = read_exits(self._network, first, feeds), set[Pair]()
        self._checker = Checker(self._network, first, self._sample, stride)
        ways: list[AnySize | None] = [None]
        if self._checker.takes_other_sizes:
            # Where grids are not rounded up, only multiples of the stride have known shapes.
            divisors = [1] if any(side % stride for side in self.original) else [1, stride]
            ways = [AnySize(step, divisor) for divisor in divisors]
        for self._any_size in ways[:-1]:
            with suppress(NotScalable):
                self._check(first.size)
                return
        self._any_size = ways[-1]
        self._check(first.size)

    @property
    def moves_candidates(self) -> bool:
        """If so, the outputs cannot be compared with the original's place by place."""
        return any(reading != Map() for reading in self._readings.values())

    def size_of(self, image: Shape) -> Pair:
        return image[self._axis], image[self._axis + 1]

    def downscaled(self, network: Network, size: Pair) -> Network:
        """`network` is the original, or a model that was fitted to it."""
        self._check(size)
        network = normalize(network)
        shapes = shapes_of_one_run(network, probe(network, self._sample))
        return self._rewritten(network, Trace(shapes, self._image, self._axis, size))

    def _rewritten(self, network: Network, trace: Trace) -> Network:
        if not self._readings.keys() >= set(trace.exits):
            raise NotScalable("its outputs are laid out otherwise than the original's")
        result = with_smaller_image(trace, self._readings, network, self._any_size)
        return folded(result, network, self._sample)

    def _stride(self) -> int:
        """That of the coarsest grid that has the image's proportions."""
        (height, width), strides = self.original, [1]
        for node in self._network.nodes:
            grid = self._shapes.tensors[node.output[0]].shape[2:] if node.op_type == "Conv" else ()
            is_map = len(grid) == 2 and min(grid) > 1 and grid[0] <= height
            if is_map and abs(grid[0] * width - grid[1] * height) <= max(height, width):
                strides.append(stride_of(grid[0], height))
        return max(strides)

    def _traces(self, step: int) -> list[Trace]:
        """At each multiple of the step that the graph allows. There is at least one."""
        longer, traces = max(self.original), []
        refusal = NotScalable("its strides leave no smaller size")
        for side in range((longer - 1) // step * step, int(_SMALLEST_SHARE * longer) - 1, -step):
            height, width = (step * round(each * side / (longer * step)) for each in self.original)
            if step < height < self.original[0] and step < width < self.original[1]:
                try:
                    traces.append(Trace(self._shapes, self._image, self._axis, (height, width)))
                except NotScalable as error:
                    refusal = error
        if not traces:
            raise refusal
        return traces

    def _check(self, size: Pair) -> None:
        if size not in self._checked:
            trace = Trace(self._shapes, self._image, self._axis, size)
            model = self._rewritten(self._network, trace)
            self._checker.require_passed(model, trace, self._readings)
            self._checked.add(size)


def _image_of(network: Network, sample: Feed) -> tuple[str, int]:
    """The input's name, and the axis of its rows."""
    images = [found for item in sample.items() if (found := image_input(dict([item])))]
    if len(images) != 1:
        raise NotScalable("it does not take exactly one image")
    if network.opset < _FIRST_OPSET:
        raise NotScalable(f"it needs opset {_FIRST_OPSET}; use onnx.version_converter")
    name, channels = images[0]
    if all(network.nodes[i].op_type in ("Resize", "Shape") for i in network.readers.get(name, ())):
        raise NotScalable("it resizes its image already")
    return name, 2 if channels == 1 else 1
