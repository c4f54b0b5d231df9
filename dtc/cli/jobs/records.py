"""What a job remembers of each output: a small file in `.dtc-job` beside it, with digests in place of addresses."""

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
    """All that a step's result depends on, by the keys of its options."""

    command: str
    settings: dict[str, Any]
    inputs: dict[str, str]


@dataclass(frozen=True)
class Found:
    """What lies at an output. It stays the same when the result is copied."""

    identity: str
    complete: bool
    files: int
    size: int

    @classmethod
    def at(cls, step: Step) -> "Found | None":
        """Refuses a place that cannot be written to, and a file that is no result of dtc's."""
        output = Output(step.output, overwrite=True, resume=False)
        if not (attrs := output.survey()):
            return None
        objects = objects_of(output.location).values()
        identity = (
            attrs.get(JOB) or attrs.get("dtc_settings") or hashlib.sha256(output.location.read_bytes()).hexdigest()
        )
        return cls(
            str(identity), bool(attrs.get(COMPLETE, 1) == 1), len(objects), sum(info["size"] for info in objects)
        )

    def lacks_some_of(self, written: "Found") -> bool:
        return not self.complete or self.files < written.files or self.size < written.size


@dataclass(frozen=True)
class Finished:
    recipe: Recipe
    output: Found
    run: str  # new each time, which tells the steps that read this output
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class StepRecord:
    """`begun` is written before a step starts. Until it ends, `finished` still describes the earlier result."""

    job: str = ""
    finished: Finished | None = None
    begun: Recipe | None = None

    @classmethod
    def of(cls, step: Step) -> "StepRecord":
        if not (file := _file(step)).exists():
            return cls()
        content = file.read_bytes()
        try:
            data = json.loads(content)
            is_newer, done, begun = data["format"] > _FORMAT, data.get("finished"), data.get("begun")
            if not is_newer:
                parts = done and {"recipe": Recipe(**done["recipe"]), "output": Found(**done["output"])}
                return cls(data["job"], done and Finished(**done | parts), begun and Recipe(**begun))
        except (ValueError, KeyError, TypeError):
            return cls()  # without it the job claims nothing, so nothing is lost
        raise InputError(f"{file.name} was written by a newer dtc. Upgrade dtc.")

    def save(self, step: Step) -> None:
        with (file := _file(step)).reporting("write it"):
            file.write_bytes(json.dumps({"format": _FORMAT} | asdict(self), indent=1).encode())


def _file(step: Step) -> Location:
    folder, _, name = step.output.url.rpartition("/")
    return Location.of(f"{folder}/.dtc-job/{name}.json")
