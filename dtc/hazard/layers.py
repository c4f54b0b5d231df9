"""The interfaces by which cyclone rain and climate change modify the gauges' curves, draw by draw."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from dtc.numerics.typing import Floats


class Curves(Protocol):
    """Posterior draws of depth-duration-frequency curves. No depth falls as the duration or the period grows."""

    @property
    def hours(self) -> tuple[float, ...]: ...

    def levels(self, period: float | Floats) -> Floats:
        """Return the mm (duration, draw, place) exceeded once in `period` years on average. An array is broadcast."""

    def rates(self, depth: Floats) -> Floats:
        """Return the times a year that `depth` is exceeded. It is broadcast to (duration, draw, place)."""


class Layer(Protocol):
    """A change to curves. A layer is sent to the workers once, and must treat each place independently."""

    @property
    def variables(self) -> Mapping[str, Mapping[str, Any]]:
        """The attributes of each variable that it adds to a result."""

    def over(self, below: Curves, places: Mapping[str, np.ndarray]) -> Curves:
        """Return the changed curves at these places, which have `lon` and `lat`."""

    def summarise(self, own: Any, period: float) -> Sequence[Floats]:
        """Return its `variables` in order, each (duration, place), from the curves that `over` gave."""
