"""NNCF's post-training quantization for OpenVINO, in the settings that its manual recommends."""

import itertools
import sys

from benchmarks.peers.stock_int8 import is_transformer

SAMPLES = 300


def variants(subject, folder):
    """Writes a model in OpenVINO's own format for each preset.

    NNCF's default guard against overflow is kept: 7 bits in the first layer, and 8 in the others.
    """
    folder.mkdir(exist_ok=True)
    # The mixed preset is the only one recommended for transformers.
    for preset in ("mixed",) if is_transformer(subject) else ("performance", "mixed"):
        if not (output := folder / f"nncf-{preset}.xml").exists():
            _write(subject, preset, output)
        yield output


def _write(subject, preset, output):
    # Without this module, neither package sends usage data.
    sys.modules.setdefault("openvino_telemetry", None)
    import nncf
    import openvino

    model = openvino.Core().read_model(subject.model)
    feeds = list(itertools.islice(subject.fitting_feeds(), SAMPLES))
    transformer = is_transformer(subject)
    quantized = nncf.quantize(
        model,
        nncf.Dataset(feeds),
        preset=nncf.QuantizationPreset(preset),
        subset_size=len(feeds),
        model_type=nncf.ModelType.TRANSFORMER if transformer else None,
        ignored_scope=nncf.IgnoredScope(names=[] if transformer else _head(model), validate=False),
    )
    openvino.save_model(quantized, output, compress_to_fp16=False)


def _head(model):
    """What follows the last layers. In INT8, a detector's boxes and scores would share a scale."""
    leading, head = set(), []
    for node in reversed(model.get_ordered_ops()):
        name, kind = node.get_friendly_name(), node.get_type_name()
        has_layer = kind == "MatMul" or ("Convolution" in kind and "dfl" not in name)
        if has_layer or node.get_name() in leading:
            leading.update(value.get_node().get_name() for value in node.input_values())
        elif kind not in ("Constant", "Result"):
            head.append(name)
    return head
