"""Failures of the surroundings, as against faults of the input."""

from dtc.messages import InputError

RESUME = "Run the command again; --resume keeps what was finished."


class RunFailure(InputError):
    """Storage or the cluster failed. What the run has written is sound, and is kept for --resume."""


class UnfitCluster(RunFailure):
    """It cannot do this work as it is set up, which is mostly found before any is done."""


def out_of_reach(name: str) -> UnfitCluster:
    return UnfitCluster(f"A worker cannot see {name}. Put it in storage that all share, such as s3://.")
