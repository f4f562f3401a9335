import numpy as np
import pytest
import scipy.stats

from onnx_musco.algebra import covariance, whitening
from onnx_musco.algebra.chain import Choice, compose, pack
from onnx_musco.algebra.fit import Request, fit_outputs, fit_weight
from onnx_musco.algebra.scatter import Scatter
from onnx_musco.algebra.whitening import Root, Whitening
from tests.graphs import normal, planted, relative, weight

CHOICES = [
    Choice(m, r)
    for m, r in [
        ("svd", (5,)),
        ("spatial", (8,)),
        ("tucker2", (7, 7)),
        ("cp3", (16,)),
        ("cp4", (16,)),
    ]
]


def rows(kernel):
    return pack(kernel).reshape(len(kernel), -1)


def fitted(kernel, choice, patches, outputs=None, **more):
    moments = covariance.PatchMoments(kernel.shape, centre=True)
    outputs = patches @ rows(kernel).T if outputs is None else outputs
    for part in np.array_split(np.arange(len(patches)), min(3, len(patches))):
        moments.add(patches[part], outputs[part], np.ones(len(patches[part]), "f"))
    fit = fit_outputs(Request(kernel, choice), moments, more.pop("sensitivity", None), **more)
    return lambda inputs: inputs @ rows(compose(fit.stages)).T + fit.bias


def correlated(count, width, seed=0):
    return (
        normal(count, width, seed=seed) * 0.9 ** np.arange(width, dtype="f") @ normal(width, width)
        + 3
    )


@pytest.mark.parametrize("choice", CHOICES, ids=str)
@pytest.mark.parametrize("wide", [False, True])
def test_fitting_outputs_beats_fitting_weights_on_new_samples(choice, wide, monkeypatch):
    if wide:
        monkeypatch.setattr(covariance, "MAX_DENSE_WIDTH", 10)
        monkeypatch.setattr(whitening, "MAX_FULL_SIZE", 10)
    kernel, fresh = weight(16, 12, 3, 3), correlated(500, 108, seed=1)
    wanted = fresh @ rows(kernel).T
    plain = compose(fit_weight(Request(kernel, choice), Whitening([])).stages)
    got = fitted(kernel, choice, correlated(2000, 108))(fresh)
    assert relative(got, wanted) < 0.7 * relative(fresh @ rows(plain).T, wanted)


@pytest.mark.parametrize("shape", [(8, 20), (30, 10)])
def test_svd_fit_is_reduced_rank_regression(shape):
    patches, outputs = normal(4000, shape[1]), normal(4000, shape[1]) @ weight(*shape, seed=5).T + 1
    design = np.c_[patches, np.ones(len(patches))]
    best = design @ np.linalg.lstsq(design, outputs, rcond=None)[0]
    left, values, right = np.linalg.svd(best - best.mean(axis=0), full_matrices=False)
    wanted = left[:, :3] * values[:3] @ right[:3] + best.mean(axis=0)
    got = fitted(weight(*shape), Choice("svd", (3,)), patches, outputs)(patches)
    assert relative(got, wanted) < 2e-2


@pytest.mark.parametrize("wide", [False, True])
def test_weighted_rows_give_weighted_least_squares(wide, monkeypatch):
    if wide:
        monkeypatch.setattr(covariance, "MAX_DENSE_WIDTH", 5)
    patches, counts = normal(6000, 10), np.ones(6000, "f")
    counts[::10], patches[::10] = 20, patches[::10] + 1
    outputs = patches @ weight(8, 10, seed=1).T
    outputs[::10] = patches[::10] @ weight(8, 10, seed=2).T
    design, roots = np.c_[patches, np.ones(6000)], np.sqrt(counts)[:, None]
    wanted = design @ np.linalg.lstsq(design * roots, outputs * roots, rcond=None)[0]
    moments = covariance.PatchMoments((8, 10), centre=True)
    for part in np.split(np.arange(6000), [3, 2000]):
        moments.add(patches[part], outputs[part], counts[part])
    fit = fit_outputs(Request(weight(8, 10), Choice("svd", (8,))), moments, None)
    # The ridges account for 2%.
    assert relative(patches @ compose(fit.stages).T + fit.bias, wanted) < 3e-2


@pytest.mark.parametrize("wide", [False, True])
def test_a_class_token_gets_half_the_correction_and_all_its_variance(wide, monkeypatch):
    if wide:
        monkeypatch.setattr(covariance, "MAX_DENSE_WIDTH", 5)
    kernel, patches = weight(8, 10), normal(3000, 10) + 1
    better = kernel + weight(8, 10, seed=1)
    outputs = patches @ better.T + 0.5 * normal(3000, 8, seed=2)
    moments = covariance.PatchMoments(kernel.shape, centre=True, class_token=True)
    for part in np.split(np.arange(3000), [3, 2000]):
        moments.add(patches[part], outputs[part], np.ones(len(part), "f"))
    fit = fit_outputs(Request(kernel, Choice("svd", (8,))), moments, None)
    halfway = patches @ (kernel + better).T / 2
    wanted = scipy.stats.zscore(halfway) * outputs.std(axis=0) + outputs.mean(axis=0)
    got = patches @ compose(fit.stages).T + fit.bias
    assert relative(got, wanted) < 2e-2
    assert got.std(axis=0) == pytest.approx(outputs.std(axis=0), rel=1e-3)


def test_rows_of_negligible_weight_do_not_weaken_the_ridge():
    kernel, patches, outputs = weight(8, 20), normal(3000, 20), normal(3000, 8, seed=1)
    weights = np.where(np.arange(3000) < 25, 1, 1e-7).astype("f")

    def fit(count):
        moments = covariance.PatchMoments(kernel.shape, centre=True)
        moments.add(patches[:count].copy(), outputs[:count].copy(), weights[:count])
        return compose(fit_outputs(Request(kernel, Choice("svd", (8,))), moments, None).stages)

    assert relative(fit(3000), fit(25)) < 1e-2


def test_rows_that_wait_to_be_summed_take_no_more_room_than_their_sum():
    scatter, samples = Scatter(centre=True), normal(1000, 150) + 3
    for added, part in enumerate(np.split(samples, 50), start=1):
        scatter.add(part, len(part))
        assert 20 * added - scatter.count < 150
    scatter.flush()
    assert relative(scatter.covariance(), np.cov(samples.T, bias=True)) < 1e-5


def test_sensitive_channels_are_fitted_first():
    kernel, patches = weight(12, 12), normal(3000, 12)
    sensitivity = Root.of(np.diag([1e4] * 3 + [1.0] * 9).astype("f"))
    got = fitted(kernel, Choice("svd", (3,)), patches, sensitivity=sensitivity)(patches)
    assert relative(got[:, :3], (patches @ kernel.T)[:, :3]) < 1e-2


@pytest.mark.parametrize("choice", CHOICES, ids=str)
@pytest.mark.parametrize(
    "trouble", ["dead channels", "equal channels", "all zero", "one row", "tiny", "huge"]
)
def test_degenerate_samples_do_not_harm_a_low_rank_weight(choice, trouble):
    kernel, patches = planted(16, 12, 3, 3), normal(300, 9, 12)
    patches = {
        "dead channels": patches * (np.arange(12) % 2).astype("f"),
        "equal channels": patches[:, :, :1].repeat(12, axis=2),
        "all zero": 0 * patches,
        "one row": patches[:1],
        "tiny": 1e-6 * patches,
        "huge": 1e6 * patches,
    }[trouble].reshape(-1, 108)
    fresh = normal(50, 108) * (np.abs(patches).max() or 1)
    assert relative(fitted(kernel, choice, patches)(fresh), fresh @ rows(kernel).T) < 0.05


def error_with_rounding(stages, patches, wanted):
    """Each inner tensor of a pointwise or CP chain gets one range of 8 bits."""
    *inner, last = map(pack, stages)
    values = patches.reshape(len(patches), -1, inner[0].shape[2]) @ inner[0][:, 0].T
    for stage in (None, *inner[1:]):
        if stage is not None:
            values = np.einsum("ntr,rt->nr", values, stage[..., 0])
        step = np.ptp(values) / 255
        values = np.rint(values / step) * step
    return relative(values.reshape(len(patches), -1) @ last[:, 0].T, wanted)


def fit_on(patches, request):
    moments = covariance.PatchMoments(request.weight.shape, centre=False)
    moments.add(patches.copy(), patches @ rows(request.weight).T, np.ones(len(patches), "f"))
    return fit_outputs(request, moments, None).stages


def test_an_svd_chain_bears_rounding_better_than_its_singular_vectors():
    values = np.float32(0.6 ** np.arange(16))
    left, right = (np.linalg.qr(normal(32, 16, seed=seed))[0] for seed in (1, 2))
    kernel, patches = (left * values) @ right.T, normal(4000, 32)
    stages = fit_on(patches, Request(kernel, Choice("svd", (16,))))
    assert relative(compose(stages), kernel) < 1e-3
    plain, ours = (
        error_with_rounding(each, patches, patches @ kernel.T)
        for each in ([right.T, left * values], stages)
    )
    # The noise falls from the root of the sum of squared values, to their sum over the rank's root.
    assert ours / plain == pytest.approx(values.sum() / 4 / np.linalg.norm(values), rel=0.25)


def test_a_cp_chain_that_expects_noise_bears_rounding_better():
    kernel, patches = weight(8, 8, 3, 3), normal(4000, 72)
    unaware, aware = (
        error_with_rounding(
            fit_on(patches, Request(kernel, Choice("cp3", (30,)), noise=noise)),
            patches,
            patches @ rows(kernel).T,
        )
        for noise in (0, 5e-4)
    )
    assert aware < 0.8 * unaware
