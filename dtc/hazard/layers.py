"""What lets other sources of rain, or a change of climate, be laid over the gauges' curves, draw by draw."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from dtc.numerics.typing import Floats


class Curves(Protocol):
    """Draws of the rain's upper tail at some places. No draw's depth falls as the duration or the period grows."""

    @property
    def hours(self) -> tuple[float, ...]: ...

    def levels(self, period: float | Floats) -> Floats:
        """(duration, draw, place): mm passed once in `period` years on average. An array is broadcast likewise."""

    def rates(self, depth: Floats) -> Floats:
        """The times a year that `depth` is passed. It is broadcast to (duration, draw, place)."""


class Layer(Protocol):
    """It travels to the workers once. What it gives a place must not depend on the other places."""

    @property
    def variables(self) -> Mapping[str, Mapping[str, Any]]:
        """The attributes of each variable that it adds to a result."""

    def over(self, below: Curves, places: Mapping[str, np.ndarray]) -> Curves:
        """`places` has `lon` and `lat`."""

    def summarise(self, own: Any, period: float) -> Sequence[Floats]:
        """Its `variables` in order, each (duration, place), from the curves that `over` gave."""
