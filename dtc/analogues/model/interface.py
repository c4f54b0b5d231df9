"""The interface of the two variants, and the random numbers of an ensemble's members."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from dtc.analogues.data.circulation import Analogues, Days, Library
from dtc.cluster.seeds import stream
from dtc.numerics.analogues.truncated_normal import BELOW, FREE
from dtc.numerics.compiled.counter_rng import daily_normals, new_key
from dtc.numerics.gp.vecchia import Ordering
from dtc.numerics.typing import Floats, Ints


class Member(NamedTuple):
    seed: int
    run: str
    number: int
    is_twin: bool = False  # a twin has the member's random numbers but another parameter draw

    def draw(self, count: int) -> int:
        """Return which of `count` parameter draws this member uses."""
        return (self.number + self.is_twin * (count // 2)) % count

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, "analogues", self.run, self.number, *purpose)

    def normals(self, purpose: str, rows: int, days: Ints) -> Floats:
        """Return standard normals (row, day) that do not depend on which other days or rows are asked for."""
        return daily_normals(new_key(self.rng(purpose)), rows, days)


class Weather(NamedTuple):
    """A block of days with their analogues, shared by all members."""

    days: Days
    analogues: Analogues
    covariates: Any = None  # what the variant derives from the days and their analogues
    fitted: Ints | None = None  # for conditional simulation: the days' positions in the fit
    observed: Floats | None = None  # for conditional simulation: the gauges' rain (station, day)


def sides_of(rain: Floats, when_wet: int) -> Ints:
    """Return the constraint that each report puts on a latent field: dry is below its edge, and missing is free."""
    return np.select([rain > 0, rain == 0], [when_wet, BELOW], FREE).astype(np.int8, order="C")


class RainSimulator(Protocol):
    def rain(self, weather: Weather, member: Member) -> Floats:
        """Return rain (place, day) in mm. The gauges are the first places."""


class Model(Protocol):
    @property
    def library(self) -> Library: ...

    def points(self, days: Days) -> Floats:
        """Return the days' coordinates in the space in which analogues are sought."""

    def weather(self, days: Days) -> Weather: ...

    def at(self, ordering: Ordering) -> RainSimulator: ...

    def to_groups(self) -> dict[str, xr.Dataset]: ...
