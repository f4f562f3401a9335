"""Sessions, providers, timing and the machine."""

from onnx_musco.runtime.installation import require_onnxruntime

require_onnxruntime()
