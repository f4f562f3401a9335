"""Boxes on a picture, moved to where the model sees them."""

from dataclasses import dataclass

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.pixels import Placement
from onnx_musco.data.truth import Boxes


@dataclass(frozen=True, eq=False)
class Objects:
    """`corners` (k, 4) are fractions of the upright picture. The others are (k,)."""

    corners: Array
    categories: Array
    crowd: Array

    @staticmethod
    def of(rows: list[list[float]]) -> "Objects":
        """Each row is x1, y1, x2, y2, the category, and whether it is a crowd."""
        table = np.array(rows, float).reshape(-1, 6)
        return Objects(table[:, :4], table[:, 4].astype(np.int64), table[:, 5].astype(bool))

    def placed(self, placement: Placement) -> Boxes:
        points = placement.to_input(self.corners.reshape(-1, 2, 2))
        points = np.clip(points, placement.frame[:2], placement.frame[2:])
        kept = np.all(points[:, 1] > points[:, 0], axis=1)
        corners = points[kept].reshape(-1, 4)
        return Boxes(corners, self.categories[kept], self.crowd[kept], placement.frame)
