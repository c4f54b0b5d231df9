"""What the two variants share in making rain: the members' random numbers, and the form of a model."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from dtc.analogues.data.circulation import Analogues, Days, Library
from dtc.cluster.seeds import stream
from dtc.numerics.compiled.counter_rng import daily_normals, new_key
from dtc.numerics.gp.vecchia import Ordering
from dtc.numerics.typing import Floats, Ints


class Member(NamedTuple):
    seed: int
    run: str
    number: int
    is_twin: bool = False  # a member's twin has its random numbers, and another draw of the parameters

    def draw(self, count: int) -> int:
        """Which of so many draws of the parameters it takes."""
        return (self.number + self.is_twin * (count // 2)) % count

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, "analogues", self.run, self.number, *purpose)

    def normals(self, purpose: str, rows: int, days: Ints) -> Floats:
        """(row, day). A day's numbers do not depend on which other days or rows are asked for."""
        return daily_normals(new_key(self.rng(purpose)), rows, days)


class Weather(NamedTuple):
    """A block of days, ready for any member."""

    days: Days
    analogues: Analogues
    drivers: Any = None  # what a variant derives from the two
    fitted: Ints | None = None  # to simulate given the gauges: the days' positions in the fit
    observed: Floats | None = None  # and then the gauges' rain (station, day)


class RainSimulator(Protocol):
    def rain(self, weather: Weather, member: Member) -> Floats:
        """(place, day) in mm, with the gauges as the first places."""


class Model(Protocol):
    @property
    def library(self) -> Library: ...

    def points(self, days: Days) -> Floats:
        """Where the days lie among the library's."""

    def weather(self, days: Days) -> Weather: ...

    def at(self, ordering: Ordering) -> RainSimulator: ...

    def to_groups(self) -> dict[str, xr.Dataset]: ...
