"""Make dtc/io/coastline.npz from Natural Earth's 1:50 million land, which is in the public domain.

npm pack world-atlas@2.0.2 && tar xf world-atlas-2.0.2.tgz
python tools/make_coastline.py package/land-50m.json
"""

import json
import sys
from pathlib import Path

import numpy as np

from dtc.numerics.sphere import EARTH_RADIUS_KM

SMALLEST_KM2 = 1400  # as in IBTrACS's distance to land: a storm does not feel smaller islands


def rings(topology: dict) -> list[np.ndarray]:
    """The outer ring of each piece of land, in degrees. Lakes count as land."""
    scale, shift = (topology["transform"][key] for key in ("scale", "translate"))
    arcs = [np.cumsum(arc, axis=0) * scale + shift for arc in topology["arcs"]]
    polygons = [polygon for geometry in topology["objects"]["land"]["geometries"] for polygon in geometry["arcs"]]
    return [np.vstack([arcs[at] if at >= 0 else arcs[~at][::-1] for at in polygon[0]]) for polygon in polygons]


def area_km2(ring: np.ndarray) -> float:
    lon, height = np.unwrap(np.radians(ring[:, 0])), np.sin(np.radians(ring[:, 1]))
    return abs(float(np.trapezoid(height, lon))) * EARTH_RADIUS_KM**2


if __name__ == "__main__":
    land = rings(json.loads(Path(sys.argv[1]).read_text()))
    kept = [ring for ring in land if area_km2(ring) >= SMALLEST_KM2 and ring[:, 1].max() > -60]
    steps = np.diff(np.round(100 * np.vstack(kept)).astype(np.int32), axis=0, prepend=0)
    out = Path(__file__).parents[1] / "dtc" / "io" / "coastline.npz"
    np.savez_compressed(out, steps=steps.T, lengths=[len(ring) for ring in kept])
