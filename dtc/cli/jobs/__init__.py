"""`dtc run`: read a job, check it, decide what is out of date, and call the commands."""
