"""The command `dtc screen`."""

import dtc
from dtc.cli.commands import Summary, command, group
from dtc.cli.options import Gauges, TableOut

app = group("")


@command(app)
def screen(source: Gauges, table: TableOut) -> Summary:
    """Check gauge records for errors, and write a review table that you can edit and give to a fit as --review.

    Example: dtc screen daily.csv --stations stations.csv --out review.csv
    """
    from dtc.screening.summaries import KIND, SUMMARIES, frame_of

    output = table.claim()
    findings = dtc.screen(source.gauges, **source.keywords())
    rows, lines = frame_of(findings), SUMMARIES[KIND](findings)
    if output:
        output.write(findings)
        lines.append(f"Wrote {output.location.name}")
    facts = {name: findings.attrs[name] for name in ("n_stations", "n_lone")}
    facts |= {f"n_{action}": int((rows.action == action).sum()) for action in ("drop", "review", "keep")}
    return Summary("\n".join(lines), facts | {"out": table.out, "rows": rows.to_dict("records")})
