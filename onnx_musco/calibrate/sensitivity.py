"""How much each value inside a network matters to the task."""

import logging
from collections.abc import Sequence
from functools import partial

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.autodiff.backward import backward
from onnx_musco.autodiff.flow import trace
from onnx_musco.autodiff.graphs import ByShape, builder_for
from onnx_musco.autodiff.trainable import NotDifferentiable, feed_for
from onnx_musco.data.dataset import Batch
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import RuntimeFailure, Session
from onnx_musco.tasks.view import Viewed

logger = logging.getLogger(__name__)


class Sensitivity:
    """Sends random signs back from the task's view.

    The gradients' covariance is then the Gauss-Newton matrix of the view's squared error.
    """

    def __init__(
        self,
        reference: Reference,
        viewed: Viewed | None,
        sources: Sequence[str],
        shown: Sequence[str] = (),
    ) -> None:
        self._viewed, self._sources, self._shown = viewed, sources, shown
        self._device, self._seed = reference.device, reference.seed
        self._static = reference.data.is_uniform()
        self._graphs = ByShape[tuple[Session, str, dict[str, str]]](self._static)

    def measure(self, batch: Batch) -> tuple[Feed, Feed]:
        """The values of the `shown` tensors, and the gradients on the sources that have one.

        Both are empty if the model has no gradient graph.
        """
        if self._viewed is None:
            return {}, {}
        try:
            feed = feed_for(self._viewed.network, batch.feed)
            session, noise_name, gradients = self._graphs.get(
                feed, partial(self._build, self._viewed)
            )
            generator = np.random.default_rng([self._seed, *batch.members])
            noise = generator.choice(np.array([-1, 1], np.float32), 2**16)
            results = session.run({**feed, noise_name: noise})
        except (NotDifferentiable, RuntimeFailure) as error:
            logger.info("layers are weighed without gradients: %s", error)
            self._viewed = None
            return {}, {}
        return results, {name: results[gradient] for name, gradient in gradients.items()}

    def _build(self, viewed: Viewed, feed: Feed) -> tuple[Session, str, dict[str, str]]:
        network, device = viewed.network, self._device
        tensors = probe(network, feed)
        flow = trace(network, tensors, self._sources)
        g = builder_for(network, tensors, flow.active, device, feed if self._static else None)
        noise, seeds = g.input("noise", np.float32, [2**16]), {}
        for index, term in enumerate(viewed.terms):
            places = g.Mod(g.Add(g.Range(0, g.Size(term.values), 1), 7919 * index), 2**16 - 15)
            seeds[term.values] = g.Mul(g.like(g.Gather(noise, places), term.values), term.weights)
        found = backward(g, network.nodes, seeds, flow.active)
        gradients = {name: found[name] for name in self._sources if name in found}
        graph = g.finish([*self._shown, *gradients.values()])
        return Session(graph, device), noise, gradients
