"""An extremes fit, combined with cyclone rain and climate change where they are asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dtc.cluster.tasks import shared
from dtc.extremes.prediction.predictor import DRAWS, Predictor, Target
from dtc.hazard.climate_change.checks import future_layer, open_change
from dtc.hazard.climate_change.summaries import periods_in_words
from dtc.hazard.cyclone_rain.layer import CycloneLayer, open_cyclones
from dtc.hazard.layers import Curves, Layer
from dtc.io.provenance import Result, identity_of, inputs_of, stamp, warnings_of
from dtc.io.storage.locations import PathLike
from dtc.messages import warn


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The keywords that `levels`, `table` and `rarity` share.

    Parameters
    ----------
    cyclones : xarray.Dataset or path, optional
        A result of `dtc.hazard.cyclones`, whose exceedance rates are added to the gauges'. The fit should be of
        gauges without their cyclone days, which `dtc.hazard.split` gives.
    change : xarray.Dataset or path, optional
        A result of `dtc.hazard.change`, whose change factors are applied after any cyclone rain is added.
    year : int, optional
        The year whose climate is wanted, for a fit with a trend. The default is the gauges' last year.
    warming : float, optional
        In place of `year`, a value of the trend's covariate, in that covariate's own unit and from its own zero.
    sliding : bool, default False
        Correct totals over fixed intervals to sliding windows. This adds 13% to one day from daily gauges.
    draws : int, default 1000
        The most posterior draws to use, 20 or more.
    seed : int, default 0
        The same seed gives the same numbers.
    """

    cyclones: xr.Dataset | PathLike | None = None
    change: xr.Dataset | PathLike | None = None
    year: int | None = None
    warming: float | None = None
    sliding: bool = False
    draws: int = DRAWS
    seed: int = 0


def layered(layers: Sequence[Layer], gauges: Curves, places: Mapping[str, np.ndarray]) -> list[Curves]:
    """Return the gauges' curves, followed by the curves after each layer in turn."""
    found = [gauges]
    for layer in layers:
        found.append(layer.over(found[-1], places))
    return found


@dataclass(frozen=True)
class Combination:
    """A predictor and the layers over it, with the results that they came from."""

    predictor: Predictor
    layers: tuple[Layer, ...]
    scenario: Scenario
    sources: dict[str, Result]

    @classmethod
    def of(cls, fit: xr.DataTree | PathLike, **options: Any) -> Self:
        scenario, fit = Scenario(**options), Predictor.open_fit(fit)
        predictor = Predictor.of(fit, scenario.draws, scenario.seed, scenario.year, scenario.warming, scenario.sliding)
        sources: dict[str, Result] = {"fit": fit}
        layers: list[Layer] = []
        if scenario.cyclones is not None:
            sources["cyclones"] = cyclones = open_cyclones(scenario.cyclones)
            layers.append(CycloneLayer.of(cyclones, predictor, scenario.seed))
        if scenario.change is not None:
            sources["change"] = change = open_change(scenario.change)
            layers.append(future_layer(change, predictor))
        for message in dict.fromkeys(message for source in sources.values() for message in warnings_of(source)):
            warn(message)
        return cls(predictor, tuple(layers), scenario, sources)

    @property
    def cyclone_years(self) -> float:
        """The longest return period that the cyclone tracks support."""
        return float(self.sources["cyclones"].attrs["years"]) if "cyclones" in self.sources else np.inf

    @property
    def identities(self) -> dict[str, str]:
        return {name: identity_of(source) for name, source in self.sources.items()}

    @property
    def settings(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self.scenario).items() if isinstance(value, int | float)}
        return own | {"fit": self.predictor.settings}

    @property
    def layers_in_graph(self) -> Any:
        return shared(self.layers, self.identities, self.predictor.defined_by)

    def stamped(self, result: xr.Dataset, kind: str, target: Target, **settings: Any) -> xr.Dataset:
        result.attrs = self.identities | self.predictor.facts
        if "change" in self.sources:
            result.attrs["change_years"] = periods_in_words(self.sources["change"])
        inputs = inputs_of(*self.sources.values(), target.data)
        return stamp(result, kind, settings=settings | self.settings, seed=self.scenario.seed, inputs=inputs)
