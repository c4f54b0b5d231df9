"""Gauge records in files of rows: recognise each format, read it in blocks, and lay the rows out as one array."""
