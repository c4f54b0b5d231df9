"""Delimited text and spreadsheets: encodings, headers, numbers and dates."""
