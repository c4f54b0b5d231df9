"""The folder of real data, which is not shipped. The environment variable DTC_TEST_DATA names it."""

import os
from pathlib import Path

DATA = Path(os.environ.get("DTC_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))


def require(folder: Path) -> None:
    if not folder.is_dir():
        raise SystemExit(f"{folder} is missing. Set DTC_TEST_DATA; docs/contributing.md says where the data are from.")
