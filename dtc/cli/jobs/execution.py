"""Carry out a plan, on one cluster, and record each step."""

from typing import Any

from dtc.cli.commands import Cluster, Summary
from dtc.cli.jobs.planning import Action, decided
from dtc.cli.jobs.records import Finished, Found, StepRecord
from dtc.cli.jobs.steps import Job
from dtc.cluster.client import connect
from dtc.io.results.outputs import Output
from dtc.io.storage.locations import redacted
from dtc.messages import InputError, counted, note, recording, warn


def carry_out(job: Job, actions: list[Action], cluster: Cluster) -> Summary:
    lines, rows = [], []
    to_run = sum(action.verb != "skip" for action in actions)
    with connect(**vars(cluster if to_run else Cluster())):
        for number, action in enumerate(actions, 1):
            step, row = action.step, facts_of(action)
            heading = f"{step.name} ({step.words}): {action.reason}."
            if action.verb == "skip":
                assert action.earlier
                lines.append(f"{heading} Kept {step.output.name}")
                for message in action.earlier.warnings:
                    warn(message)
                row["warnings"] = action.earlier.warnings
            else:
                note(f"Step {number} of {len(actions)}, {heading}")
                summary, row["warnings"] = _run(job, action)
                row["summary"] = summary.facts | {"out": step.output.name}
                lines += [f"{step.name} ({step.words})", *(f"  {line}".rstrip() for line in summary.text.splitlines())]
            rows.append(row)
    lines.append(f"Ran {counted(to_run, 'step')} and skipped {len(actions) - to_run}.")
    return Summary("\n".join(lines), {"job": job.file.name, "dry_run": False, "steps": rows})


def facts_of(action: Action) -> dict[str, Any]:
    step = action.step
    return {"name": step.name, "command": step.words, "action": action.verb, "reason": action.reason} | {
        "out": step.output.name,
        "needs": step.needs,
    }


def _run(job: Job, planned: Action) -> tuple[Summary, list[str]]:
    step = planned.step
    with step.nodes["out"].blamed():
        _locked = Output.at(step.out, (step.suffix,), overwrite=True)  # so that a second run leaves the record alone
    action = decided(planned, job)  # again: hours may have passed, and someone may have written there

    def call(resume: bool) -> tuple[Summary, Found | None]:
        return step.command.call(step.values(overwrite=action.overwrite, resume=resume)), Found.at(step)

    with step.node.blamed(), recording() as said:
        if action.verb == "skip":
            raise InputError("another run of this job has just finished this step. Let that one end, and run again.")
        StepRecord(job.signature(step), action.earlier, action.recipe).save(step)
        summary, found = call(resume=action.verb == "resume")
        if action.verb == "resume" and action.earlier and found and found.identity == action.earlier.output.identity:
            summary, found = call(resume=False)  # the command kept a result that the job knows is damaged or stale
        assert found, f"{step.words} wrote nothing"
        warnings = list(dict.fromkeys(redacted(message) for is_warning, message in said.messages if is_warning))
        StepRecord(job.signature(step), Finished(action.recipe, found, action.run, warnings)).save(step)
    return summary, warnings
