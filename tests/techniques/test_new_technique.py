"""A technique is one file and one line: the search, plans and reports need no change for it."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from onnx import helper

from onnx_musco import compress
from onnx_musco.costs.sites import Site
from onnx_musco.techniques.table import TECHNIQUES
from onnx_musco.techniques.technique import FittedTechnique, Step
from tests import graphs
from tests.graphs import normal, parse, weight
from tests.test_docs import blocks


@pytest.fixture
def listed():
    before = list(TECHNIQUES)
    yield TECHNIQUES
    TECHNIQUES[:] = before


def test_the_manuals_technique_is_taken_within_the_limit_and_replays(listed, machine):
    names = {"__name__": __name__}
    exec(*blocks("docs/architecture.md", "python"), names)
    listed.insert(-1, names["HardSwish"])
    model = parse(
        """(float[n,16] x) => (float[n,16] y) {
            a = MatMul(x, u) s = Sigmoid(a) b = Mul(a, s) y = MatMul(b, v)
        }""",
        u=weight(16, 16),
        v=weight(16, 16, seed=1),
    )
    options = {"target": "latency=max", "reduce": "activations", "task": "other"}
    result, report = compress(model, normal(60, 16), max_drop=20, **options)
    assert graphs.operators(result) == ["MatMul", "HardSwish", "MatMul"]
    assert report.recipe == [{"step": "hard_swish"}]
    assert compress(model, normal(60, 16), plan=report.to_dict()).model == result
    assert not compress(model, normal(60, 16), max_drop=0.5, **options).report.changed


@dataclass(frozen=True)
class Skip(Step):
    name = "skip"
    layer: str

    @classmethod
    def read(cls, entry, given):
        return cls(entry.values["layer"])

    def fields(self):
        return {"layer": self.layer}


class Skipping(FittedTechnique):
    """Leaves out the layer `linear`, for which `last` can make up."""

    step, reduce = Skip, "layers"

    def sites(self, costs):
        saving = np.array([costs.present(costs.layers["linear"])])
        return [Site(Skip.name, "linear", ["skip"], saving, 0 * saving)]

    def damages(self, sites):
        return (np.zeros(1) for _ in sites)

    def step_for(self, choices):
        return Skip(next(iter(choices)).name)

    def apply(self, step, draft, checkpoint):
        nodes = tuple(
            helper.make_node("Identity", node.input[:1], node.output)
            if node.name == step.layer
            else node
            for node in draft.network.nodes
        )
        network = replace(draft.network, nodes=nodes).pruned()
        return replace(draft, network=network, stale=draft.stale | {"last"})


def test_a_fitted_technique_shares_the_budget_and_its_readers_are_refitted(listed):
    listed.insert(0, Skipping)
    model = parse(
        """(float[n,32] x) => (float[n,32] y) {
            [linear] a = MatMul(x, u) b = Neg(a) [last] y = MatMul(b, v)
        }""",
        u=weight(32, 32),
        v=weight(32, 32, seed=1),
    )
    result, report = compress(model, normal(2000, 32), target="macs=2", task="other", epochs=0)
    assert [entry["step"] for entry in report.recipe] == ["skip", "factorize"]
    assert graphs.operators(result).count("MatMul") == 1
    assert graphs.output_error(result, model, {"x": normal(20, 32, seed=1)}) < 0.1
