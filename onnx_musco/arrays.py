"""Names for the array types that all packages share."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
Feed = dict[str, Array]
