"""Run jobs: read a job file, check it, decide which steps are out of date, and call their commands."""
