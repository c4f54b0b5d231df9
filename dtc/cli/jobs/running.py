"""The public function that runs a job."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from dtc import cli
from dtc.cli.commands import declared_in
from dtc.cli.jobs import execution, preview
from dtc.cli.jobs.declaration import read_job
from dtc.cli.jobs.planning import plan
from dtc.io.storage.locations import PathLike
from dtc.keywords import public
from dtc.messages import InputError


@public()
def run_job(
    path: PathLike,
    *,
    changes: Mapping[str, Any] | Iterable[str] | None = None,
    out: PathLike | None = None,
    mirror: PathLike | None = None,
    dry_run: bool = False,
    overwrite: bool = False,
) -> execution.JobRun:
    """Check a job file, and run those of its steps that are not up to date.

    The steps run on the active Dask client, if there is one. Meanwhile, the working folder of the whole process is
    the job's folder, so do not run jobs in several threads at once.

    Parameters
    ----------
    path : path
        The job's YAML file, as a local path or a URL.
    changes : dict or list of str, optional
        New values for the job's parameters or for any of its keys, as `{"threshold": 14, "steps.fit.draws": 500}` or
        as `["threshold=14"]`. A value may be a list. Relative paths among them start at the job's folder.
    out : path, optional
        The folder or URL for the results. By default, the environment variable `DTC_OUT`, or else the job's `out`.
    mirror : path, optional
        The root of a mirror from which to read the catalog's archives. By default, the environment variable
        `DTC_MIRROR`, or else the job's `mirror`.
    dry_run : bool, default False
        Whether only to show what would run and why, with sizes and numbers of tasks. Nothing is then written.
    overwrite : bool, default False
        Whether also to replace dtc results that this job did not write. Steps that are up to date are still skipped.

    Returns
    -------
    JobRun
        It prints as the command's text. Its `steps` is a dictionary, by name and in running order, of records with
        `name`, `command`, `action` ("run", "resume" or "skip"), `reason`, `path` (the output's absolute path or URL)
        and `facts` (the step's warnings and summary or, in a dry run, its sizes).

    Examples
    --------
    >>> from pathlib import Path
    >>> dtc.save(dtc.extremes.generate(stations=3, years=5)[0], "gauges.nc")
    >>> _ = Path("job.yaml").write_text("steps: {cut: {command: ingest gauges, gauges: gauges.nc, out: cut.zarr}}")
    >>> step = dtc.run_job("job.yaml").steps["cut"]
    >>> step.action, step.reason, dtc.open_result(step.path).sizes["station"]
    ('run', 'not run yet', 3)
    >>> dtc.run_job("job.yaml")
    cut (ingest gauges): up to date. Kept cut.zarr
    Ran 0 steps and skipped 1.
    """
    commands = {name: one for name, one in declared_in(cli.app).items() if one.saves_a_result}
    out, mirror = os.fspath(out or os.environ.get("DTC_OUT", "")), os.fspath(mirror or os.environ.get("DTC_MIRROR", ""))
    job = read_job(os.fspath(path), commands, _as_text(changes or []), out, mirror)
    with job.in_its_folder():
        actions = plan(job, overwrite)
        return preview.describe(job, actions) if dry_run else execution.carry_out(job, actions)


def _as_text(changes: Mapping[str, Any] | Iterable[str]) -> list[str]:
    """Write changes as KEY=VALUE, once for each item of a list. None and an empty list become empty text."""
    if not isinstance(changes, Mapping):
        return [changes] if isinstance(changes, str) else [str(change) for change in changes]
    texts = []
    for key, value in changes.items():
        if isinstance(value, Mapping):
            raise InputError(f"--set: {key} takes a value or a list. Name a key inside it with dots, as in {key}.NAME.")
        items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        texts += [f"{key}={'' if item is None else item}" for item in items or [None]]
    return texts
