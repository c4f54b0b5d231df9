"""The USGS's tab-separated rdb files of daily and instantaneous precipitation, parameter 00045."""

import re
from dataclasses import dataclass, replace

import numpy as np

from dtc.io.cf.accumulation import DAY
from dtc.io.gauges.files import columns
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import ESTIMATES, TRACES, Amounts, Rows, Rule, Unit, stations_in
from dtc.io.tables.delimited import Header, table_under
from dtc.messages import InputError, listed

RAIN = re.compile(r"(\d+_)?00045(_00006)?$")
_HEADER = re.compile(r"(?im)^(?=.*\t)(?=.*agency_cd)(?=.*site_no)(?=.*datetime).*00045")
_HEAD = 4_000_000  # characters in which the first site with rain must start
_NAMES = ["site_no", "datetime", "tz_cd", "rain", "code"]
_NO_VALUE = ("Eqp", "Ice", "Ssn", "Mnt", "Dis", "Rat", "Bkw", "Fld", "Pr", "Tst", "***")  # why a value is absent


def is_rdb(text: str) -> bool:
    return "00045" in text[:_HEAD] and bool(_HEADER.search(text, 0, _HEAD))


@dataclass
class Reader:
    """Reads a file's blocks in order. Each site has a header of its own, which may lie in an earlier block."""

    options: GaugeOptions
    positions: list[int | None] | None = None  # of `_NAMES` under the latest header, if it has rain

    def read(self, text: str, name: str, shift: int) -> Rows | None:
        lines = [self._rewritten(line, name) for line in text.split("\n")]
        if not any(lines):
            return None
        table = table_under(Header(0, "\t", _NAMES, []), "\n".join(["-", *lines]), name, shift - 1)
        for wanted, values in self.options.filters.items():
            if wanted != "site_no" and (wanted == "tz_cd" or not wanted.endswith("_cd")):
                raise InputError(f"{name} is from the USGS, so --where can choose only by site_no or the rain's code.")
            if wanted != "agency_cd":
                table = table.take(table.is_any("site_no" if wanted == "site_no" else "code", values))
        if not len(table.cells):
            return None
        amounts = Amounts.of(table, "rain", replace(self.options, missing=[*self.options.codes, *_NO_VALUE]))
        codes = [set(re.split(r"[:, ]+", cell)) for cell in table.distinct("code")]
        amounts.count(table.spread("code", np.array(["e" in own for own in codes])), ESTIMATES)
        amounts.mark_dry(table.spread("code", np.array(["T" in own for own in codes])), TRACES)
        station = stations_in(table, "site_no")
        times = columns.times_in(table, station, replace(self.options, date_column="datetime"))
        is_daily = table.distinct("tz_cd") == [""] and not any(":" in cell for cell in table.distinct("datetime"))
        times = times._replace(rule=Rule(DAY) if is_daily else Rule(None, "end", self.options.unlisted), day_ends=24.0)
        unit = Unit.fixed("in", "The USGS's precipitation", self.options)
        return Rows.of(name, "USGS, 00045", station, times, amounts, unit, table.cells.index.to_numpy())

    def _rewritten(self, line: str, name: str) -> str:
        """Return a row of data as the cells of `_NAMES`, and any other line as an empty one."""
        cells = [cell.strip(' "') for cell in line.split("\t")]
        if "agency_cd" in line.lower() and not line.startswith("#"):
            self.positions = self._positions([cell.lower() for cell in cells], name)
        elif self.positions and len(cells) > 2 and not re.match(r"#|\d+[snd]$", cells[0]):
            return "\t".join(cells[at] if at is not None and at < len(cells) else "" for at in self.positions)
        return ""

    def _positions(self, names: list[str], name: str) -> list[int | None] | None:
        rain = [one for one in names if RAIN.match(one) and (self.options.variable or one) == one]
        if len(rain) > 1:
            raise InputError(f"{name}: {listed(rain)} are each a rain gauge of one site. Choose one with --var.")
        if not rain:
            return None
        return [names.index(one) if one in names else None for one in (*_NAMES[:3], rain[0], f"{rain[0]}_cd")]
