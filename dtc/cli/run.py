"""dtc run"""

from typing import Annotated

from typer import Argument, Option

from dtc.cli.commands import Cluster, Summary, command, declared_in, group
from dtc.cli.options import text

app = group("")


@command(app, computes=False, interrupted="run the job again to go on")
def run(
    job: Annotated[str, Argument(help="A YAML file of inputs and steps; a path or a URL.")],
    cluster: Cluster,
    changes: Annotated[
        list[str] | None,
        text("KEY=VALUE", "A parameter, or any key, as in steps.fit.draws=500. Repeat for more.", "--set"),
    ] = None,
    out: Annotated[
        str | None,
        Option(metavar="DIR", envvar="DTC_OUT", help="The folder or URL for the results, not the job's own."),
    ] = None,
    mirror: Annotated[
        str | None, Option(metavar="ROOT", envvar="DTC_MIRROR", help="Read the catalog's archives from this mirror.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what would run and why, with sizes and tasks. Writes nothing.")
    ] = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Also replace dtc results that this job did not write.")
    ] = False,
) -> Summary:
    """Run a declared study, or those of its steps that are not up to date.

    Example: dtc run jobs/extremes.yaml --set box=-106,37,-104,41 --out results --dry-run
    """
    from dtc import cli
    from dtc.cli.jobs import execution, preview
    from dtc.cli.jobs.declaration import read_job
    from dtc.cli.jobs.planning import plan

    commands = {name: one for name, one in declared_in(cli.app).items() if one.saves_a_result}
    declared = read_job(job, commands, changes or [], out, mirror)
    with declared.in_its_folder():
        actions = plan(declared, overwrite)
        return preview.describe(declared, actions) if dry_run else execution.carry_out(declared, actions, cluster)
