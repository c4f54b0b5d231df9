"""Carry out a job's plan on one cluster, and record each step."""

from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from dtc.cli.commands import Cluster, Summary
from dtc.cli.jobs.planning import Action, decided
from dtc.cli.jobs.records import Finished, Found, StepRecord
from dtc.cli.jobs.steps import Job
from dtc.cluster.client import connect
from dtc.io.results.outputs import Output
from dtc.messages import InputError, counted, note, recording, warn

requested_cluster: ContextVar[Cluster | None] = ContextVar("requested_cluster", default=None)  # by `dtc run`


class StepOutcome(NamedTuple):
    """What a job did with one step, or in a dry run would do."""

    name: str
    command: str
    action: str  # run, resume or skip
    reason: str
    path: str  # the output's absolute path or URL
    facts: dict[str, Any]  # as `dtc run --json` gives them


@dataclass(frozen=True, repr=False)
class JobRun:
    """The outcome of each step of a job. It prints as the text that `dtc run` shows."""

    steps: dict[str, StepOutcome]
    text: str
    facts: dict[str, Any]

    @classmethod
    def of(cls, job: Job, outcomes: list[StepOutcome], lines: list[str], dry_run: bool, **facts: Any) -> "JobRun":
        facts = {"job": job.file.name, "dry_run": dry_run, "steps": [one.facts for one in outcomes]} | facts
        return cls({one.name: one for one in outcomes}, "\n".join(lines), facts)

    def __repr__(self) -> str:
        return self.text


def outcome_of(action: Action, details: dict[str, Any]) -> StepOutcome:
    step = action.step
    named = {"name": step.name, "command": step.words, "action": action.verb, "reason": action.reason}
    facts = named | {"out": step.output.name, "needs": step.needs} | details
    return StepOutcome(**named, path=step.output.url, facts=facts)


def carry_out(job: Job, actions: list[Action]) -> JobRun:
    """Run the steps that are out of date. A requested cluster is joined only now, and only if there is work."""
    lines, outcomes = [], []
    to_run, cluster = sum(action.verb != "skip" for action in actions), requested_cluster.get()
    with connect(**vars(cluster) if cluster and to_run else {}):
        for number, action in enumerate(actions, 1):
            step = action.step
            heading = f"{step.name} ({step.words}): {action.reason}."
            if action.verb == "skip":
                assert action.earlier
                lines.append(f"{heading} Kept {step.output.name}")
                details: dict[str, Any] = {"warnings": action.earlier.warnings}
                for message in action.earlier.warnings:
                    warn(message)
            else:
                note(f"Step {number} of {len(actions)}, {heading}")
                summary, warnings = _run(job, action)
                details = {"warnings": warnings, "summary": summary.facts | {"out": step.output.name}}
                lines += [heading, *(f"  {line}".rstrip() for line in summary.text.splitlines())]
            outcomes.append(outcome_of(action, details))
    lines.append(f"Ran {counted(to_run, 'step')} and skipped {len(actions) - to_run}.")
    return JobRun.of(job, outcomes, lines, dry_run=False)


def _run(job: Job, planned: Action) -> tuple[Summary, list[str]]:
    step = planned.step
    with step.nodes["out"].blamed():
        _locked = Output.at(step.out, (step.suffix,), overwrite=True)  # keeps a second run away from the record
    action = decided(planned, job)  # decide again: hours may have gone by, and the output may have changed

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
        warnings = list(dict.fromkeys(message for is_warning, message in said.messages if is_warning))
        StepRecord(job.signature(step), Finished(action.recipe, found, action.run, warnings)).save(step)
    return summary, warnings
