import onnx_musco  # noqa: F401 - sets up the environment before NumPy and ONNX Runtime load
