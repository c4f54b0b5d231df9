"""Errors that come from storage or the cluster, and not from the input."""

from dtc.messages import InputError

RESUME = "Run it again with --resume to keep what was finished."


class RunFailure(InputError):
    """Storage or the cluster failed. What the run has written is sound, and is kept for --resume."""


class UnfitCluster(RunFailure):
    """The cluster cannot do this work as it is set up. This is usually found before any work is done."""


def out_of_reach(name: str) -> UnfitCluster:
    return UnfitCluster(f"A worker cannot see {name}. Put it in storage that all share, such as s3://.")
