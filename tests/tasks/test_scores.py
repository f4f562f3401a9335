import numpy as np
import pytest
from scipy import stats

from onnx_musco.runtime import timing
from onnx_musco.tasks import closeness, intervals


def test_intervals_cover_the_truth_95_times_in_100():
    generator, covered = np.random.default_rng(0), np.zeros(2)
    for _ in range(400):
        gain = timing.speedup(
            2 * generator.lognormal(size=(30, 3)), generator.lognormal(size=(30, 3))
        )
        luck = generator.random(300)
        drop = intervals.paired_drop(luck < 0.8, (luck < 0.74) | (luck > 0.98))
        covered += gain.low <= 2 <= gain.high, drop.low <= 4 <= drop.high
    assert ((covered / 400 > 0.92) & (covered / 400 < 0.99)).all()


def test_percentages_have_wilsons_interval():
    ours, theirs = (
        intervals.percentage(np.arange(50) < 41),
        stats.binomtest(41, 50).proportion_ci(method="wilson"),
    )
    assert (ours.low, ours.high) == pytest.approx((100 * theirs.low, 100 * theirs.high), abs=0.01)


def test_missing_detections_count_as_errors():
    sums = closeness.distances(np.array([[3.0], [-3.0]]), np.array([[3.0]]), rows=1)
    assert closeness.relative_error(sums).value == pytest.approx(0.5**0.5)
