"""A job's record of each output: a small file in `.dtc-job` beside it, which holds digests instead of addresses."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

from dtc.cli.jobs.sources import objects_of
from dtc.cli.jobs.steps import Step
from dtc.io.provenance import COMPLETE, JOB
from dtc.io.results.outputs import Output
from dtc.io.storage.locations import Location
from dtc.messages import InputError

_FORMAT = 1


@dataclass(frozen=True)
class Recipe:
    """Everything that a step's result depends on, keyed by the command's options."""

    command: str
    settings: dict[str, Any]
    inputs: dict[str, str]


@dataclass(frozen=True)
class Found:
    """A description of the result at an output. Copying the result does not change it."""

    identity: str
    complete: bool
    files: int
    size: int

    @classmethod
    def at(cls, step: Step) -> "Found | None":
        """Describe a step's output, if it exists. Refuse an unwritable place, or a file that dtc did not write."""
        output = Output(step.output, overwrite=True, resume=False)
        attrs = output.survey()
        if not attrs:
            return None
        objects = objects_of(output.location).values()
        identity = attrs.get(JOB) or attrs.get("dtc_settings")
        identity = identity or hashlib.sha256(output.location.read_bytes()).hexdigest()
        size = sum(info["size"] for info in objects)
        return cls(str(identity), bool(attrs.get(COMPLETE, 1) == 1), len(objects), size)

    def lacks_some_of(self, written: "Found") -> bool:
        return not self.complete or self.files < written.files or self.size < written.size


@dataclass(frozen=True)
class Finished:
    recipe: Recipe
    output: Found
    run: str  # a new id each time the step runs, so that the steps that read its output run too
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class StepRecord:
    """A step's record. `begun` is saved before it starts, and until it ends `finished` describes the earlier result."""

    job: str = ""
    finished: Finished | None = None
    begun: Recipe | None = None

    @classmethod
    def of(cls, step: Step) -> "StepRecord":
        file = _file(step)
        if not file.exists():
            return cls()
        content = file.read_bytes()
        try:
            data = json.loads(content)
            is_newer, done, begun = data["format"] > _FORMAT, data.get("finished"), data.get("begun")
            if not is_newer:
                parts = done and {"recipe": Recipe(**done["recipe"]), "output": Found(**done["output"])}
                return cls(data["job"], done and Finished(**done | parts), begun and Recipe(**begun))
        except (ValueError, KeyError, TypeError):
            return cls()  # without a record the job replaces nothing, so nothing is lost
        raise InputError(f"{file.name} was written by a newer dtc. Upgrade dtc.")

    def save(self, step: Step) -> None:
        file = _file(step)
        with file.reporting("write it"):
            file.write_bytes(json.dumps({"format": _FORMAT} | asdict(self), indent=1).encode())


def _file(step: Step) -> Location:
    folder, _, name = step.output.url.rpartition("/")
    return Location.of(f"{folder}/.dtc-job/{name}.json")
