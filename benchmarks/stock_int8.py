"""ONNX Runtime's own quantizer, in the settings that its manual and its users recommend."""

import itertools
import logging

import onnx
from onnxruntime import quantization
from onnxruntime.quantization import CalibrationMethod, QuantFormat, QuantType
from onnxruntime.transformers.optimizer import optimize_model

from onnx_musco.techniques.quantize.scheme import FULL_LEVELS, overflows

# A histogram holds every activation of its samples in memory.
SAMPLES = {CalibrationMethod.MinMax: 128, CalibrationMethod.Percentile: 16}


class Reader(quantization.CalibrationDataReader):
    def __init__(self, feeds):
        self.feeds = feeds

    def get_next(self):
        return next(self.feeds, None)


def variants(subject, folder):
    """Writes a model for each setting. Weights have 7 bits where 8 would overflow."""
    logging.disable(logging.WARNING)
    folder.mkdir(exist_ok=True)
    for name, write in (_static if hasattr(subject, "fitting_feeds") else _dynamic)(
        subject, folder
    ):
        if not (output := folder / f"{name}.onnx").exists():
            write(output, overflows(FULL_LEVELS))
        yield output


def _dynamic(subject, folder):
    optimize_model(str(subject.model), "bert", opt_level=0).save_model_to_file(
        str(fused := folder / "fused.onnx")
    )
    for (name, source), by_channel in itertools.product(
        {"plain": subject.model, "fused": fused}.items(), (False, True)
    ):

        def write(output, narrow, source=source, by_channel=by_channel):
            types = {"DefaultTensorType": onnx.TensorProto.FLOAT}
            quantization.quantize_dynamic(
                source, output, per_channel=by_channel, reduce_range=narrow, extra_options=types
            )

        yield f"dynamic-{name}-{'channel' if by_channel else 'tensor'}", write


def _static(subject, folder):
    model = onnx.load(subject.model)
    if model.opset_import[0].version < 13:  # Scales by channel need it.
        model = onnx.version_converter.convert_version(model, 13)
    quantization.quant_pre_process(model, prepared := folder / "prepared.onnx", True, False, True)
    head = _after_the_last_layers(onnx.load(prepared).graph)
    for form, method in itertools.product(QuantFormat, SAMPLES):

        def write(output, narrow, form=form, method=method):
            quantization.quantize_static(
                prepared,
                output,
                Reader(itertools.islice(subject.fitting_feeds(), SAMPLES[method])),
                form,
                per_channel=True,
                reduce_range=narrow,
                activation_type=QuantType.QUInt8,
                nodes_to_exclude=head,
                calibrate_method=method,
            )

        yield f"static-{form.name}-{method.name}", write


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
