import hypothesis
import numpy as np
import onnx
import pytest

from onnx_musco.algebra import als
from onnx_musco.costs import timer
from onnx_musco.data import generated, unlike
from onnx_musco.graph.costs import node_macs
from onnx_musco.graph.load import load
from onnx_musco.runtime import deployment, timing
from onnx_musco.runtime.probe import probe
from tests import graphs

hypothesis.settings.register_profile(
    "seeded",
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def brief_private_timings(tmp_path, monkeypatch):
    monkeypatch.setattr(timing, "_MAX_ROUNDS", 8)
    monkeypatch.setenv("ONNX_MUSCO_CACHE", str(tmp_path / "cache"))


@pytest.fixture(autouse=True)
def few_generated_images(monkeypatch):
    """Drawing them would take longer than most tests that give no data."""
    monkeypatch.setattr(generated, "_IMAGES", 60)


@pytest.fixture(autouse=True, scope="session")
def images_drawn_once():
    """Most runs draw the same generated images. Each is kept, with its generator's next state."""
    draw, drawn = generated.dead_leaves, {}

    def recalled(generator):
        if (key := str(generator.bit_generator.state)) not in drawn:
            drawn[key] = draw(generator), generator.bit_generator.state
        image, generator.bit_generator.state = drawn[key]
        return image.copy()

    with pytest.MonkeyPatch.context() as patch:
        for module in (generated, unlike):
            patch.setattr(module, "dead_leaves", recalled)
        yield


@pytest.fixture
def rough_fits(monkeypatch):
    """For tests that the quality of a CP decomposition has no part in. It takes most of a run."""
    solve = als.solve
    monkeypatch.setattr(als, "solve", lambda tensor, start, _, **k: solve(tensor, start, 3, **k))


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A working folder with `model.onnx`, a small CNN, and `data.npy` for it."""
    folder = tmp_path / "work"
    folder.mkdir()
    monkeypatch.chdir(folder)
    onnx.save(graphs.small_cnn(), "model.onnx")
    np.save("data.npy", graphs.images(80))
    return folder


@pytest.fixture
def machine(monkeypatch):
    """Time is MACs and a cost a node. Chains are slower in the model than when timed alone."""
    settings = {"node": 2e3, "crowding": 1.3, "int8": 1, "timed alone": 0}

    def repeater(model, device, feed):
        network = model if hasattr(model, "nodes") else load(model).network
        tensors, whole = probe(network, feed), len(network.nodes) > 6
        settings["timed alone"] += not whole
        slowdowns = [
            settings["crowding"] if whole and "/" in node.name else 1 for node in network.nodes
        ]
        quantized = any(node.op_type == "QuantizeLinear" for node in network.nodes)
        return (1e-9 * settings["int8"] if quantized else 1e-9) * sum(
            s * node_macs(n, tensors) + settings["node"] for s, n in zip(slowdowns, network.nodes)
        )

    monkeypatch.setattr(
        deployment,
        "speedup_by_kernels",
        lambda a, b, *rest: repeater(a, *rest) / repeater(b, *rest),
    )
    for module in (deployment, timer):
        monkeypatch.setattr(module, "repeater", repeater)
        monkeypatch.setattr(
            module, "interleave", lambda times, *_: np.multiply.outer(times, np.ones((8, 3)))
        )
    return settings
