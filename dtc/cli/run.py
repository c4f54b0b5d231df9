"""The command `dtc run`."""

from typing import Annotated

from typer import Argument, Option

from dtc.cli.commands import Cluster, Summary, command, group
from dtc.cli.options import text

app = group("")


@command(app, computes=False, interrupted="run the job again to continue")
def run(
    job: Annotated[str, Argument(help="The job: a YAML file of inputs and steps, as a path or a URL.")],
    cluster: Cluster,
    changes: Annotated[
        list[str] | None,
        text("KEY=VALUE", "Change a parameter or any key, as in steps.fit.draws=500. Repeat for more.", "--set"),
    ] = None,
    out: Annotated[
        str | None, Option(metavar="DIR", envvar="DTC_OUT", help="Put the results in this folder or URL instead.")
    ] = None,
    mirror: Annotated[
        str | None, Option(metavar="ROOT", envvar="DTC_MIRROR", help="Read the catalog's archives from this mirror.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what would run and why, with its size, and write nothing.")
    ] = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Also replace dtc results that this job did not write.")
    ] = False,
) -> Summary:
    """Check a job file, and run those of its steps that are not up to date.

    Example: dtc run jobs/extremes.yaml --set box=-106,37,-104,41 --out results --dry-run
    """
    from dtc.cli.jobs.execution import requested_cluster
    from dtc.cli.jobs.running import run_job

    token = requested_cluster.set(cluster)
    try:
        done = run_job(job, changes=changes, out=out, mirror=mirror, dry_run=dry_run, overwrite=overwrite)
    finally:
        requested_cluster.reset(token)
    return Summary(done.text, done.facts)
