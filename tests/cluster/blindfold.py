"""Preloaded by a Dask process where it can have no mount namespace: the folder DTC_HIDDEN is not there for it."""

import errno
import os
import sys

import h5py

HIDDEN = os.environ["DTC_HIDDEN"] + os.sep


def refuse(path):
    if isinstance(path, str | os.PathLike) and os.fspath(path).startswith(HIDDEN):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), os.fspath(path))


def audit(event, arguments):
    if event in ("open", "os.listdir", "os.scandir", "os.mkdir"):
        refuse(arguments[0])


def guard(owner, name, position):
    original = getattr(owner, name)

    def guarded(*arguments, **options):
        refuse(arguments[position])
        return original(*arguments, **options)

    setattr(owner, name, guarded)


sys.addaudithook(audit)
guard(os, "stat", 0)
guard(h5py.File, "__init__", 1)  # HDF5 opens files in C
