"""Put the sections of several results on one page."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib import resources

import jinja2
import matplotlib
import pandas as pd
import xarray as xr

from dtc.analogues import fitting as analogues_fitting
from dtc.analogues.prediction import simulation as analogues_simulation
from dtc.analogues.validation import cross_validation as analogues_scores
from dtc.cyclones import fitting as cyclones_fitting
from dtc.cyclones.model import r_cliper
from dtc.cyclones.prediction import simulation
from dtc.cyclones.validation import cross_validation as cyclones_scores
from dtc.extremes import fitting
from dtc.extremes.model import station_fits
from dtc.extremes.prediction import maps
from dtc.extremes.validation import comparison, cross_validation, sensitivity, threshold_diagnostics
from dtc.fusion import fitting as fusion_fitting
from dtc.fusion.prediction import maps as fusion_prediction
from dtc.fusion.validation import cross_validation as fusion_scores
from dtc.hazard.climate_change import factors
from dtc.hazard.cyclone_rain import levels
from dtc.hazard.design import levels as return_levels
from dtc.hazard.design import rarity, table
from dtc.io.provenance import KIND, Result, identity_of, inputs_of, is_generated, settings_of, warnings_of
from dtc.io.results.outputs import REPORT_MARK, Output, open_result
from dtc.io.storage.locations import PathLike, redacted
from dtc.messages import DtcWarning, InputError, listed, warn
from dtc.report import (
    analogues_fit,
    analogues_rain,
    analogues_validation,
    cyclones_fit,
    cyclones_rain,
    cyclones_validation,
    fusion_maps,
    fusion_validation,
    hazard_change,
    hazard_cyclones,
    hazard_design,
)
from dtc.report import extremes_studies as studies
from dtc.report.elements import STYLE, Picture, Section
from dtc.report.extremes_fit import fit_sections
from dtc.report.extremes_levels import levels_section
from dtc.version import __version__

_LEVELS = (return_levels.KIND, maps.KIND)
# In the page's order.
_SECTIONS: dict[str, Callable[..., Section | list[Section]]] = {
    table.KIND: hazard_design.table_section,
    rarity.KIND: hazard_design.rarity_section,
    **dict.fromkeys(_LEVELS, levels_section),
    fitting.KIND: fit_sections,
    cross_validation.KIND: studies.validation_section,
    comparison.KIND: studies.comparison_section,
    sensitivity.KIND: studies.sensitivity_section,
    threshold_diagnostics.KIND: studies.thresholds_section,
    station_fits.KIND: studies.stations_section,
    levels.KIND: hazard_cyclones.cyclones_section,
    factors.KIND: hazard_change.change_section,
    simulation.KIND: cyclones_rain.rain_section,
    cyclones_scores.KIND: cyclones_validation.validation_section,
    cyclones_fitting.KIND: cyclones_fit.fit_section,
    analogues_simulation.KIND: analogues_rain.rain_section,
    analogues_scores.KIND: analogues_validation.validation_section,
    analogues_fitting.KIND: analogues_fit.fit_section,
    fusion_fitting.KIND: fusion_maps.fit_section,
    fusion_prediction.KIND: fusion_maps.maps_section,
    fusion_scores.KIND: fusion_validation.validation_section,
}
_WITH_STATIONS = (*_LEVELS, analogues_simulation.KIND, fusion_prediction.KIND)
_MADE_BY = {
    **dict.fromkeys((*_LEVELS, table.KIND, rarity.KIND), (fitting.KIND, "return levels")),
    levels.KIND: (cyclones_fitting.KIND, "cyclone levels"),
    simulation.KIND: (cyclones_fitting.KIND, "ensembles"),
    analogues_simulation.KIND: (analogues_fitting.KIND, "daily series"),
    fusion_prediction.KIND: (fusion_fitting.KIND, "error maps"),
}


def render(*results: Result | PathLike) -> str:
    """The HTML of a page about these fits and results, or the stores that hold them. It loads nothing else."""
    named = _in_order(results)
    opened = [result for _, result in named]
    fits = _fits(named)
    cautions = _cautions(named)
    for kind, (fit_kind, things) in _MADE_BY.items():
        shown = {identity for identity, fit in fits.items() if fit.attrs[KIND] == fit_kind}
        sources = {result.attrs["fit"] for result in opened if result.attrs[KIND] == kind} - {r_cliper.NAME}
        if shown and sources - shown:
            cautions.append(f"The {things} on this page come from another fit than the one shown with them.")
            warn(cautions[-1])
    drawn = _drawn(named)
    titles = [section.title for _, _, section in drawn]
    sections = [
        replace(section, title=f"{section.title}: {name}") if titles.count(section.title) > 1 else section
        for name, _, section in drawn
    ]
    leading: dict[str, Section] = {}  # each model's first with an answer
    for (_, result, _), section in zip(drawn, sections, strict=True):
        if section.answer:
            leading.setdefault(result.attrs[KIND].partition("_")[0], section)

    template = resources.files("dtc.report").joinpath("page.html").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(template)
        .render(
            mark=REPORT_MARK,
            title="Error maps" if set(leading) == {"fusion"} else "Rainfall hazard",
            version=__version__,
            generated=any(map(is_generated, opened)),
            cautions=list(dict.fromkeys(cautions)),
            sections=sections,
            leading=list(leading.values()),
            sources=[_provenance(result) for result in opened],
        )
    )


def figures(*results: Result | PathLike) -> list[Picture]:
    """The figures of that page, in order. Each has a `caption` and a Matplotlib `figure`, and shows in a notebook."""
    drawn = _drawn(_in_order(results))
    return [block for _, _, section in drawn for block in section.blocks if isinstance(block, Picture)]


def write(*results: Result | PathLike, out: PathLike, overwrite: bool = False) -> None:
    """Save `render(*results)` to an .html path or URL."""
    Output.at(out, (".html",), overwrite).write_text(render(*results))


def _in_order(results: tuple[Result | PathLike, ...]) -> list[tuple[str, Result]]:
    if not results:
        raise InputError("Give at least one result to report on.")
    named = [(_name(source, index), _open(source)) for index, source in enumerate(results, 1)]
    return sorted(named, key=lambda pair: (list(_SECTIONS).index(pair[1].attrs[KIND]), "max_change" not in pair[1]))


def _fits(named: list[tuple[str, Result]]) -> dict[str, xr.DataTree]:
    return {identity_of(result): result for _, result in named if isinstance(result, xr.DataTree)}


def _drawn(named: list[tuple[str, Result]]) -> list[tuple[str, Result, Section]]:
    fits = _fits(named)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore", DtcWarning)  # the page shows them
        warnings.filterwarnings("ignore", "Glyph .* missing")  # tables show in full a name that the font lacks
        return [(name, result, section) for name, result in named for section in _sections(result, fits)]


def _cautions(named: list[tuple[str, Result]]) -> list[str]:
    """Each warning, with the results that it is of, unless it is of them all."""
    sources: dict[str, list[str]] = {}
    for name, result in named:
        for message in warnings_of(result):
            sources.setdefault(message, []).append(name)
    return [message + f" ({listed(names)})" * (len(names) < len(named)) for message, names in sources.items()]


def _name(source: Result | PathLike, position: int) -> str:
    return f"result {position}" if isinstance(source, xr.Dataset | xr.DataTree) else redacted(source)


def _open(result: Result | PathLike) -> Result:
    opened = result if isinstance(result, xr.Dataset | xr.DataTree) else open_result(result)
    if opened.attrs.get(KIND) not in _SECTIONS:
        name = "This" if isinstance(result, xr.Dataset | xr.DataTree) else redacted(result)
        raise InputError(f"{name} holds {opened.attrs.get(KIND, 'no dtc result')}. Report on a model's fit or results.")
    return opened


def _sections(result: Result, fits: dict[str, xr.DataTree]) -> list[Section]:
    kind, fit = result.attrs[KIND], fits.get(result.attrs.get("fit", ""))
    stations = None if fit is None else _stations(fit)
    own = _SECTIONS[kind](result, stations) if kind in _WITH_STATIONS else _SECTIONS[kind](result)
    sections = own if isinstance(own, list) else [own]
    if isinstance(result, xr.Dataset) and "today_level" in result:
        sections.insert(0, hazard_change.future_section(result, stations))
    return sections + hazard_cyclones.share_sections(result)


def _stations(fit: xr.DataTree) -> pd.DataFrame | None:
    """Where its stations are, if it has any and knows."""
    for group in ("constant_data", "observed_data", "stations"):
        if group in fit and "lon" in (data := fit[group].to_dataset()).variables:
            return pd.DataFrame({"lon": data.lon.values, "lat": data.lat.values})
    return None


def _provenance(result: Result) -> dict[str, str]:
    settings = {
        key: value for key, value in settings_of(result).items() if value not in (None, [], {}) and key != "fit"
    }
    return {
        "result": f"{result.attrs[KIND].replace('_', ' ')}, by dtc {result.attrs['dtc_version']}",
        "inputs": ", ".join(item["name"] for item in inputs_of(result)) or "data in memory",
        "settings": "; ".join(
            f"{key} {','.join(map(str, value)) if isinstance(value, list) else value}"
            for key, value in settings.items()
        ),
    }
