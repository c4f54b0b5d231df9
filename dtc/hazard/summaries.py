"""Each kind of hazard result in a few lines, for the command line and `dtc.summary`."""

from collections.abc import Callable
from typing import Any

SUMMARIES: dict[str, Callable[[Any], list[str]]] = {}
