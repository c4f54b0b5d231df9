"""dtc hazard ..."""

from dtc.cli import hazard_change, hazard_cyclones
from dtc.cli.commands import command, group

app = group("Design depths from gauges, cyclones and climate runs together.")

command(app, interrupted="this one starts afresh")(hazard_cyclones.cyclones)
command(app)(hazard_cyclones.split)
command(app, interrupted="this one starts afresh")(hazard_change.change)
