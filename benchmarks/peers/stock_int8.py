"""ONNX Runtime's own quantizer, in the settings that its manual and its users recommend."""

import itertools
import logging
import sys
import tempfile
from functools import partial
from pathlib import Path

import onnx
import onnxruntime
from onnxruntime import quantization
from onnxruntime.quantization import CalibrationMethod, QuantFormat, QuantType
from onnxruntime.transformers.optimizer import optimize_model

from onnx_musco.runtime.machine import describe_machine
from onnx_musco.runtime.providers import Device

# Without VNNI, its 8-bit weights overflow. With it they count, though ours are right on both.
BITS = 8 if "vnni" in describe_machine(Device())["vector_units"] else 7
# A histogram holds every activation of its samples in memory.
SAMPLES = {CalibrationMethod.MinMax: 128, CalibrationMethod.Percentile: 16}
FLOAT_OPERATORS = ("Conv", "FusedConv", "BatchNormalization")


class Reader(quantization.CalibrationDataReader):
    def __init__(self, feeds):
        self.feeds = feeds

    def get_next(self):
        return next(self.feeds, None)


def variants(subject, folder, only=None):
    """Writes a model for each setting, or for the `only` one named."""
    logging.disable(logging.WARNING)
    folder.mkdir(exist_ok=True)
    settings = _dynamic if is_transformer(subject) else _static
    for setting, write, excluded in settings(subject, folder):
        name = f"{setting}-{BITS}-bits"
        if only not in (None, name):
            continue
        if not (output := folder / f"{name}.onnx").exists():
            write(output)
        require_integer_kernels(output, excluded)
        yield output


def dynamic_int8(model, output, excluded=(), by_channel=True):
    """Convolutions stay float, since their dynamic kernel, ConvInteger, is slower."""
    logging.disable(logging.WARNING)
    quantization.quantize_dynamic(
        model,
        output,
        ["MatMul", "Gemm", "Gather", "Attention", "EmbedLayerNormalization"],
        per_channel=by_channel,
        reduce_range=BITS == 7,
        nodes_to_exclude=list(excluded),
        extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
    )
    return output


def is_transformer(subject):
    operators = [node.op_type for node in onnx.load(subject.model).graph.node]
    return operators.count("MatMul") > operators.count("Conv")


def require_integer_kernels(model, excluded):
    """A float node among integer ones costs two conversions, and would flatter our lead."""
    options = onnxruntime.SessionOptions()
    # The highest level only changes layouts, and renames nodes as it does.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.log_severity_level = 3
    with tempfile.TemporaryDirectory() as scratch:
        options.optimized_model_filepath = str(Path(scratch, "optimized.onnx"))
        onnxruntime.InferenceSession(str(model), options)
        nodes = onnx.load(options.optimized_model_filepath).graph.node
    if left := [n for n in nodes if n.op_type in FLOAT_OPERATORS and n.name not in excluded]:
        sys.exit(
            f"{model} is not ONNX Runtime's best: {len(left)} nodes still run in float, "
            f"such as the {left[0].op_type} {left[0].name!r}"
        )


def _dynamic(subject, folder):
    convolutions = [n.name for n in onnx.load(subject.model).graph.node if n.op_type == "Conv"]
    if not (fused := folder / "fused.onnx").exists():
        kind = "vit" if convolutions else "bert"
        optimize_model(str(subject.model), kind, opt_level=0).save_model_to_file(str(fused))
    for (name, source), by_channel in itertools.product(
        {"plain": subject.model, "fused": fused}.items(), (False, True)
    ):
        write = partial(dynamic_int8, source, by_channel=by_channel)
        yield f"dynamic-{name}-{'channel' if by_channel else 'tensor'}", write, convolutions


def _static(subject, folder):
    model = onnx.load(subject.model)
    if model.opset_import[0].version < 13:  # Scales by channel need it.
        model = onnx.version_converter.convert_version(model, 13)
    prepared = folder / "prepared.onnx"
    onnx.save(model, source := folder / "source.onnx")
    quantization.quant_pre_process(source, prepared, skip_symbolic_shape=True)
    head = _after_the_last_layers(onnx.load(prepared).graph)
    for form, method in itertools.product(QuantFormat, SAMPLES):

        def write(output, form=form, method=method):
            quantization.quantize_static(
                prepared,
                output,
                Reader(itertools.islice(subject.fitting_feeds(), SAMPLES[method])),
                form,
                per_channel=True,
                reduce_range=BITS == 7,
                activation_type=QuantType.QUInt8,
                nodes_to_exclude=head,
                calibrate_method=method,
            )

        yield f"static-{form.name}-{method.name}", write, head


def _after_the_last_layers(graph):
    """In INT8, a detector's head would put boxes and scores on one scale, and find nothing."""
    leading, head = set(), []
    for node in reversed(graph.node):
        has_layer = node.op_type == "Gemm" or (node.op_type == "Conv" and "dfl" not in node.name)
        if has_layer or leading.intersection(node.output):
            leading.update(node.input)
        else:
            head.append(node.name)
    return head
