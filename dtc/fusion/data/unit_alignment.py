"""Bring the field and the readings to one unit, and report a mismatch that their values reveal."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from dtc.io.cf import rain_units
from dtc.io.cf.units import unit_named
from dtc.io.grids import field_lookup
from dtc.messages import InputError, note, warn
from dtc.numerics.typing import Floats

_TEMPERATURES = {"K": "kelvin", "degC": "Celsius", "degF": "Fahrenheit"}
_EVIDENT_DEGREES, _EVIDENT_RATIO = 15.0, 8.0


def is_rain(field: xr.DataArray, given: str | None) -> bool:
    """Recognise rain by its name, or by a unit that only rain has: m may be a height, and kg m-2 water vapour."""
    unit = given or str(field.attrs.get("units", ""))
    only_rain = rain_units.is_known(unit) and (unit_named(unit).common not in ("m", "m s-1", "kg m-2"))
    return only_rain or field_lookup.is_rain(str(field.name), field)


@dataclass(frozen=True)
class UnitConversion:
    """The conversion to a common `unit`: multiply a value by its factor, and add its shift."""

    unit: str
    field_factor: float
    reading_factor: float
    reading_shift: float
    reading_unit: str
    assumed: bool  # one side stated no unit, and was given the other's
    rates: tuple[bool, bool] | None  # for rain: whether the field and the readings are rates

    @classmethod
    def of(
        cls, field: xr.DataArray, readings: xr.DataArray, grid_units: str | None, given: str | None
    ) -> "UnitConversion":
        ours = _settled(field.attrs.get("units"), grid_units, f"The field {field.name}", "--grid-units")
        theirs = _settled(readings.attrs.get("units"), given, "The station data", "--units")
        assumed = not (ours and theirs)
        if assumed:
            lacking = "The readings state no unit, and are" if ours else "The field states no unit, and is"
            note(f"{lacking} taken to be in {ours or theirs or 'that of the readings'}.")
        ours, theirs = ours or theirs, theirs or ours
        if is_rain(field, ours):
            if not ours or not rain_units.is_known(ours):
                cause = f"is in '{ours}', which dtc does not know as a unit of rain" if ours else "states no unit"
                raise InputError(f"The field {field.name} {cause}. Give one, such as --grid-units=mm/day.")
            factors = [rain_units.millimetres_per_unit(one, None, "The station data") for one in (ours, theirs)]
            rates = [rain_units.rain_unit(one, None, "")[1] for one in (ours, theirs)]
            unit = "mm day-1" if rates[0] else "mm"
            return cls(unit, factors[0], factors[1], 0.0, theirs, assumed, (rates[0], rates[1]))
        target, source = unit_named(ours), unit_named(theirs)
        if target.common != source.common:
            raise InputError(
                f"The field {field.name} is in {ours} and the readings in {theirs}, which dtc cannot convert. Check "
                "--var and --value, or correct a unit with --grid-units or --units."
            )
        if target != source:
            note(f"Converted the readings from {theirs} to {ours}.")
        shift = (source.shift - target.shift) / target.factor
        return cls(ours, 1.0, source.factor / target.factor, shift, theirs, assumed, None)

    def check(self, model: Floats, observed: Floats) -> None:
        """Raise or warn if paired values, both converted to `unit`, suggest that a stated unit is wrong."""
        medians = f"is about {np.median(model):.4g} {self.unit} at the stations"
        raw = (observed - self.reading_shift) / self.reading_factor
        if unit_named(self.unit).common == "K" or not self.unit:
            fits = [
                (float(np.median(np.abs(_kelvin(model, ours) - _kelvin(raw, theirs)))), ours, theirs)
                for ours in ((self.unit, *_TEMPERATURES) if self.unit else _TEMPERATURES)
                for theirs in _TEMPERATURES
                if 150 < np.median(_kelvin(model, ours)) < 350
            ]
            # The field's stated unit is doubted only if no unit for the readings explains the gap.
            gap, ours, theirs = min(fits, key=lambda fit: fit[0] + 10 * (fit[1] != self.unit), default=(np.inf, "", ""))
            if np.median(np.abs(model - observed)) > max(_EVIDENT_DEGREES, 4 * gap):
                names = {unit_named(unit): name for unit, name in _TEMPERATURES.items()}
                options = f"--units={theirs}" if ours == self.unit else f"--units={theirs} and --grid-units={ours}"
                raise InputError(
                    f"The field {medians}, which read about {np.median(raw):.4g}: the readings seem to be in "
                    f"{_TEMPERATURES[theirs]}, and the field in {names[unit_named(ours)]}. If so, give {options}."
                )
        if self.unit and unit_named(self.unit).common == "K":
            return
        sizes = [float(np.mean(np.minimum(np.abs(one), np.quantile(np.abs(one), 0.9)))) for one in (model, observed)]
        if min(sizes) > 0 and max(sizes) > _EVIDENT_RATIO * min(sizes):
            message = (
                f"The readings, taken as {self.reading_unit or 'they are'}, are about {sizes[1] / sizes[0]:.3g} times "
                "the field at the stations, so the units may differ."
            )
            if self.assumed:
                raise InputError(f"{message} State them with --units and, if the field has none, --grid-units.")
            warn(f"{message} Check --units and --grid-units.")


def _settled(stated: object, given: str | None, where: str, option: str) -> str:
    own = str(stated or "").strip()
    if given and own and not _same(own, given):
        warn(f"{where} says that it is in {own}, but is read in {given}, as {option} asks.")
    return given or own


def _same(one: str, other: str) -> bool:
    if rain_units.is_known(one) and rain_units.is_known(other):
        return rain_units.millimetres_per_unit(one, None, "") == rain_units.millimetres_per_unit(other, None, "")
    return unit_named(one) == unit_named(other)


def _kelvin(values: Floats, unit: str) -> Floats:
    return values * unit_named(unit).factor + unit_named(unit).shift
