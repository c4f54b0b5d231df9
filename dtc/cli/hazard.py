"""dtc hazard ..."""

from dtc.cli.commands import group

app = group("Design depths from gauges, cyclones and climate runs together.")
