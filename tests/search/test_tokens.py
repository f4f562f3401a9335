import numpy as np
import pytest

from onnx_musco import InputError, compress
from tests import graphs
from tests.techniques.tokens.models import vision_transformer


def flat_images(count, seed=0):
    """Four plain quarters, so that most tokens have equals."""
    return graphs.normal(count, 3, 2, 2, seed=seed).repeat(8, axis=2).repeat(8, axis=3)


def test_a_target_is_met_by_merging_equal_tokens_and_its_plan_replays():
    model, fresh = vision_transformer(positions=False), {"x": flat_images(8, seed=1)}
    result, report = compress(model, flat_images(40), target="macs=1.7", epochs=0)
    assert report.merged_tokens > 0 and not graphs.ranks(report)
    assert report.before.macs / report.after.macs >= 1.7
    assert graphs.output_error(result, model, fresh) < 1e-3
    again = compress(model, flat_images(40), plan=report.to_dict(), epochs=0).model
    np.testing.assert_array_equal(graphs.run(again, fresh), graphs.run(result, fresh))


def test_tokens_that_differ_are_not_merged_beyond_the_limit():
    model, data = vision_transformer(), graphs.normal(60, 3, 16, 16)
    result, _ = compress(model, data, max_drop=2, task="other", reduce="tokens", epochs=0)
    assert graphs.output_error(result, model, {"x": graphs.normal(30, 3, 16, 16)}) < 0.03


def test_a_model_without_tokens_is_refused():
    with pytest.raises(InputError, match=r"cannot be merged.*--reduce all"):
        compress(graphs.small_cnn(), graphs.images(20), reduce="tokens")
