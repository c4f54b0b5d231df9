"""Units, calendars, durations and accumulation periods, after the CF conventions."""
