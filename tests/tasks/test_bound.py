"""The bound on a drop, on simulated scores whose true drop is known."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import t

from onnx_musco import evaluate
from onnx_musco.runtime.timing import Interval
from onnx_musco.search.measure import Trial
from onnx_musco.search.trials import fraction_used
from onnx_musco.tasks.bound import more_samples, upper_bound
from onnx_musco.tasks.intervals import complement, from_resamplings, percentage, resamplings
from onnx_musco.tasks.limit import Limit
from onnx_musco.tasks.margins import rate_top1
from onnx_musco.tasks.other import Other
from onnx_musco.tasks.task import Rating, Score
from tests.graphs import normal, parse

NOISES = np.linspace(0.1, 0.5, 9)


def score_of(rating, samples, moved=0.0):
    facts = {"output_error": moved, "agreement": None, "drop_without_labels": moved}
    return Score(**vars(rating), samples=samples, **facts)


def trial_of(*scores):
    return Trial(1, 1, 1, scores[0], [], other_scores=list(scores[1:]))


def limit_of(max_drop, confidence=0.9):
    return Limit(max_drop, "real", Other([]), "top1", confidence)


def by_margins(generator, noise):
    """Margins of mean 1 and deviation 1, to which a model adds noise."""
    before = 1 + generator.normal(size=300)
    both = np.column_stack([before, before + noise * generator.normal(size=300)])
    return rate_top1(*(both > 0).T, both), 100 * (ndtr(1) - ndtr((1 + noise**2) ** -0.5))


def by_classes_alone(generator, noise):
    before = 1 + generator.normal(size=300)
    right = np.array([before, before + noise * generator.normal(size=300)]) > 0
    true = 100 * (ndtr(1) - ndtr((1 + noise**2) ** -0.5))
    return rate_top1(*right, np.full((300, 2), np.nan)), true


def by_agreement(generator, noise):
    same = percentage(generator.random(300) > 0.04 * noise)
    return Rating("agreement", same, complement(same)), 4 * noise


COUNTS = resamplings(300)


def by_bootstrap(generator, noise):
    drop = from_resamplings(COUNTS @ generator.normal(4 * noise, 8, 300) / 300)
    return Rating("psnr", drop, drop), 4 * noise


@pytest.mark.parametrize("simulate", [by_margins, by_classes_alone, by_agreement, by_bootstrap])
def test_the_strongest_accepted_rung_keeps_the_limit_and_the_estimate_alone_does_not(simulate):
    generator, held = np.random.default_rng(0), {0.9: [], 0.5: []}
    for _ in range(200):
        ratings, truths = zip(*(simulate(generator, noise) for noise in NOISES))
        trials = [trial_of(score_of(r, 300, noise)) for r, noise in zip(ratings, NOISES)]
        max_drop = 0.99 * truths[4]
        for confidence, outcomes in held.items():
            limit = limit_of(max_drop, confidence)
            accepted = [e for e, x in zip(truths, trials) if fraction_used(limit, x, trials) <= 1]
            outcomes.append(max(accepted, default=0) <= max_drop)
    assert np.mean(held[0.9]) >= 0.9 and np.mean(held[0.5]) < 0.7


def test_answers_that_jump_across_the_border_are_counted():
    before = np.tile([7.0] * 9 + [-7.0], 30)
    both = np.column_stack([before, before * np.where(np.arange(300) < 20, -1, 1)])
    assert rate_top1(*(both > 0).T, both).estimate is None


def test_the_smoothed_drop_is_steadier_than_the_count_and_not_below_the_truth():
    generator = np.random.default_rng(0)
    ratings, truths = zip(*(by_margins(generator, 0.2) for _ in range(400)))
    counted, smoothed = np.array([(e.drop.value, (e.estimate or e.drop).value) for e in ratings]).T
    assert smoothed.std() < 0.8 * counted.std()
    assert 0.95 * truths[0] < smoothed.mean() < 1.4 * truths[0]


@pytest.mark.parametrize(("width", "squash"), [(5, "Softmax"), (1, "Sigmoid")])
def test_probabilities_have_the_margins_of_their_logits(width, squash):
    samples, weights = (
        normal(200, 8),
        [normal(8, width) + n * normal(8, width, seed=1) for n in (0, 0.05)],
    )
    logits = [samples @ w if width > 1 else samples @ np.hstack([0 * w, w]) for w in weights]
    labels = (logits[0] + normal(*logits[0].shape, seed=2)).argmax(axis=1)
    both = np.array([[z[y] - np.delete(z, y).max() for z, y in zip(e, labels)] for e in logits]).T
    graph = f"(float[n,8] x) => (float[n,{width}] y) {{ z = MatMul(x, w) y = {squash}(z) }}"
    scores = evaluate([parse(graph, w=w) for w in weights], {"x": samples, "labels": labels})
    expected = rate_top1(*(both > 0).T, both).estimate.value
    assert scores["models"][1]["estimate"]["value"] == pytest.approx(expected, abs=0.01)


def scored(drop, deviation, samples=300, moved=0.0, estimate=None):
    def interval(value):
        return Interval(value, value - 1.96 * deviation, value + 1.96 * deviation)

    steadier = None if estimate is None else interval(estimate)
    return score_of(Rating("top1", interval(0), interval(drop), estimate=steadier), samples, moved)


@pytest.mark.parametrize(("samples", "confidence"), [(5, 0.9), (300, 0.9), (300, 0.99)])
def test_the_bound_is_students(samples, confidence):
    expected = t.ppf(confidence, samples - 1, loc=1, scale=0.5)
    assert upper_bound(scored(1, 0.5, samples), confidence) == pytest.approx(expected)


def test_the_labels_overrule_a_hopeful_estimate_but_luck_does_not_overrule_a_bad_one():
    assert upper_bound(scored(3, 0.1, estimate=0.5), 0.9) == 3
    assert upper_bound(scored(-1, 0.1, estimate=2), 0.9) > 2


def test_no_trial_passes_behind_a_milder_one_that_failed():
    failed, lucky = trial_of(scored(2, 0.1, moved=0.1)), trial_of(scored(0, 0.1, moved=0.2))
    assert fraction_used(limit_of(1), lucky) < 1 < fraction_used(limit_of(1), lucky, [failed])
    milder = trial_of(scored(0, 0.1, moved=0.05))
    assert fraction_used(limit_of(1), milder, [failed]) < 1


def test_the_samples_that_are_asked_for_bring_the_bound_to_the_limit():
    factor = more_samples(scored(0.5, 1), scored(0, 0), 1, 0.9)
    with_more = scored(0.5, factor**-0.5, round(300 * factor))
    assert upper_bound(with_more, 0.9) == pytest.approx(1, abs=0.01)
