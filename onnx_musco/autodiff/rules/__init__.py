"""The gradient of each operator, for opset 18 and later, written as ONNX nodes."""

from onnx_musco.autodiff.rule import Rule
from onnx_musco.autodiff.rules import (
    activations,
    arithmetic,
    attention,
    convolution,
    movement,
    normalization,
    pooling,
)

RULES: dict[str, Rule] = {
    **activations.RULES,
    **arithmetic.RULES,
    **attention.RULES,
    **convolution.RULES,
    **movement.RULES,
    **normalization.RULES,
    **pooling.RULES,
}
