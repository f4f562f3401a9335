from onnx_musco import compress
from onnx_musco.report.summary import facts, with_interval
from onnx_musco.runtime.timing import Interval
from tests.graphs import images, small_cnn


def test_zero_has_no_sign():
    assert with_interval(Interval(-0.0, -0.004, 0.25)) == "0.00 (0.00 to 0.25)"
    assert with_interval(Interval(-0.001, -0.006, 0.0)) == "0.00 (-0.01 to 0.00)"


def test_the_shape_that_was_timed_is_named():
    report = compress(small_cnn(), images(40), rate=2, align=4, epochs=0, batch=2).report
    assert report.to_dict()["timed_shapes"] == {"x": [2, 3, 8, 8]}
    assert "input 2×3×8×8" in dict(facts(report))["Timed with"]
