"""An extremes fit, with the layers that were asked for over it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dtc.checks import changed
from dtc.extremes import fitting
from dtc.extremes.model.kriging import DRAWS
from dtc.extremes.prediction.predictor import Predictor
from dtc.hazard.climate_change.checks import future_layer, open_change
from dtc.hazard.climate_change.summaries import periods_in_words
from dtc.hazard.cyclone_rain.layer import CycloneLayer, open_cyclones
from dtc.hazard.layers import Curves, Layer
from dtc.io.provenance import Result, identity_of, inputs_of, stamp, warnings_of
from dtc.io.results.outputs import open_fit
from dtc.io.storage.locations import PathLike
from dtc.messages import warn


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The keywords that `levels`, `table` and `rarity` share."""

    cyclones: xr.Dataset | PathLike | None = None
    change: xr.Dataset | PathLike | None = None
    year: int | None = None
    warming: float | None = None
    sliding: bool = False
    draws: int = DRAWS
    seed: int = 0


@dataclass(frozen=True)
class Stack:
    """What travels to the workers."""

    atlas: Predictor
    layers: tuple[Layer, ...]

    @property
    def variables(self) -> dict[str, Mapping[str, Any]]:
        return {name: attrs for layer in self.layers for name, attrs in layer.variables.items()}

    def curves(self, gauges: Curves, places: Mapping[str, np.ndarray]) -> list[Curves]:
        """The gauges' own, and then each layer's."""
        found = [gauges]
        for layer in self.layers:
            found.append(layer.over(found[-1], places))
        return found


@dataclass(frozen=True)
class Study:
    """A stack, and where it came from."""

    stack: Stack
    scenario: Scenario
    sources: dict[str, Result]

    @classmethod
    def of(cls, fit: xr.DataTree | PathLike, options: Mapping[str, Any]) -> Self:
        scenario, fit = changed(Scenario(), options), open_fit(fit, fitting.KIND)
        atlas = Predictor.of(fit, scenario.draws, scenario.seed, scenario.year, scenario.warming, scenario.sliding)
        sources: dict[str, Result] = {"fit": fit}
        layers: list[Layer] = []
        if scenario.cyclones is not None:
            sources["cyclones"] = cyclones = open_cyclones(scenario.cyclones)
            layers.append(CycloneLayer.of(cyclones, fit, atlas, scenario.seed))
        if scenario.change is not None:
            sources["change"] = change = open_change(scenario.change)
            layers.append(future_layer(change, fit, atlas.hours, scenario.year, scenario.warming))
        for message in dict.fromkeys(message for source in sources.values() for message in warnings_of(source)):
            warn(message)
        return cls(Stack(atlas, tuple(layers)), scenario, sources)

    @property
    def cyclone_years(self) -> float:
        """The longest period that the cyclones' tracks support."""
        return float(self.sources["cyclones"].attrs["years"]) if "cyclones" in self.sources else np.inf

    @property
    def identities(self) -> dict[str, str]:
        return {name: identity_of(source) for name, source in self.sources.items()}

    @property
    def settings(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self.scenario).items() if isinstance(value, int | float)}
        return own | {"fit": asdict(self.stack.atlas.structure.settings)}

    def stamped(self, result: xr.Dataset, kind: str, target: xr.Dataset, **settings: Any) -> xr.Dataset:
        result.attrs = self.identities | self.stack.atlas.facts
        if "change" in self.sources:
            result.attrs["change_years"] = periods_in_words(self.sources["change"])
        inputs = inputs_of(*self.sources.values(), target)
        return stamp(result, kind, settings=settings | self.settings, seed=self.scenario.seed, inputs=inputs)
