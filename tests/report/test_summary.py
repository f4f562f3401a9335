from onnx_musco.report.summary import with_interval
from onnx_musco.runtime.timing import Interval


def test_zero_has_no_sign():
    assert with_interval(Interval(-0.0, -0.004, 0.25)) == "0.00 (0.00 to 0.25)"
    assert with_interval(Interval(-0.001, -0.006, 0.0)) == "0.00 (-0.01 to 0.00)"
