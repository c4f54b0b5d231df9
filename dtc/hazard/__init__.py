"""One picture of rainfall hazard, from gauges, cyclones and climate runs together."""

__all__: list[str] = []
