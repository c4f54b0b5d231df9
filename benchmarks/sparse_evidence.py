"""How far the sparse extremes model is from the dense one."""

from collections.abc import Iterator
from typing import Any

from benchmarks.targets import Figure
from tests.reference import colorado
from tests.reference.sparse_gaps import largest_gaps


def sparse_agreement() -> Iterator[Figure]:
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "The paper's network, default": (colorado.PAPER_NETWORK, {"space": colorado.CLIMATE}),
        "The paper's network and model": (colorado.PAPER_NETWORK, colorado.REFERENCE_MODEL),
        "GHCN, with elevation": (colorado.GHCN_NETWORK, {"space": "elev_m"}),
        "GHCN, without elevation": (colorado.GHCN_NETWORK, {}),
    }
    for name, (folder, settings) in cases.items():
        for where, gap in largest_gaps(colorado.network(folder), 24, **settings).items():
            yield Figure(f"{name}: largest difference {where}", f"{gap:.2%}", "under 2%", gap < 0.02)
