"""A model at a smaller input size, as its owner would export it, in float and in stock INT8.

No checkpoint is at hand to export again, so the product's `downscale` step stands in for that. Its
file is scored, and timed without the resizing, which such an export would not have.
"""

import copy

import numpy as np
import onnx

import onnx_musco
from benchmarks.peers import stock_int8


def variants(subject, folder, sizes, setting):
    """For each size and precision, the file to score and the one to time."""
    folder.mkdir(exist_ok=True)
    for size in sizes:
        smaller = copy.copy(subject)
        smaller.model = folder / f"{size}-float.onnx"
        if not smaller.model.exists():
            plan = {"format_version": 3, "recipe": [{"step": "downscale", "size": [size, size]}]}
            feeds = [feed for feed, _ in zip(subject.fitting_feeds(), range(20))]
            onnx_musco.compress(subject.model, feeds, plan=plan, output=smaller.model)
        (quantized,) = stock_int8.variants(smaller, folder / str(size), only=setting)
        for model, kind in ((smaller.model, "float"), (quantized, "int8")):
            (whole := folder / f"{size}-{kind}.onnx").write_bytes(model.read_bytes())
            yield whole, _without_resizing(whole, size)


def feed_for(running, feed):
    """The feed, cropped to the size that a session takes."""
    ((value,), (image,)) = running.get_inputs(), feed.values()
    height, width = (side if isinstance(side, int) else None for side in value.shape[2:])
    return {value.name: np.ascontiguousarray(image[..., :height, :width])}


def _without_resizing(path, size):
    model = onnx.load(path)
    (image,) = model.graph.input
    resize = next(node for node in model.graph.node if node.op_type == "Resize")
    resize.op_type = "Identity"
    del resize.attribute[:], resize.input[1:], model.graph.value_info[:]
    for side in image.type.tensor_type.shape.dim[2:]:
        side.dim_value = size
    onnx.save(model, inner := path.with_suffix(".inner.onnx"))
    return inner
