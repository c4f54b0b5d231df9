"""From atmospheric fields to daily circulation patterns (EOFs)."""
