"""Formats, units, calendars, catalogs and result stores. The public names are exported from `dtc`."""
