"""The cyclone simulation kernel: latent Gaussian fields on a polar grid, interpolated to places and turned into rain.

Members are computed sixteen at a time in SIMD lanes, always by the same operations. A value therefore does not depend
on the number of members, or on the other places and hours that are asked for.
"""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.compiled.matmul import ROWS, product
from dtc.numerics.compiled.simd import LANES, fused, load, store
from dtc.numerics.cyclones.ar1 import advance
from dtc.numerics.cyclones.polar_grid import RING_KM
from dtc.numerics.sphere import EARTH_RADIUS_KM
from dtc.numerics.typing import Floats, Ints

RAREST_CHANCE = 0.03  # where rain is rarer than this, the mean is lowered so that a wet hour cannot be huge
LEAST_EXCESS_MM = 0.05


class Latent(NamedTuple):
    """The latent field, made of independent AR(1) series of variance 1: the harmonics' by order, then the patterns'."""

    bridge: Floats  # from `bridge_weights`
    loadings: Floats  # (cosine or sine, ring, series), in panels
    modes: Ints  # (order, cosine or sine, start or stop): the series that load on each wave
    waves: Floats  # (kind, angle of the first quarter, half the order), in panels: even cosines, odd ones, then sines
    patterns: Floats  # (angle, ring, pattern)
    pattern_sd: Floats
    neighbours: Floats  # (ring, 4): correlation with the next angle; the next ring; and that, an angle on and back


class Amounts(NamedTuple):
    """The transform from a latent value z to rain: zero if z + probit <= 0, or else a table's value at z + probit.

    A table of one row gives the rain itself, and the probit is 0. With more rows, the place's probit chooses the row,
    which has the mean 1 and is scaled to the place's mean.
    """

    table: Floats  # (row, point)
    probit: Floats  # of each row, in equal steps
    points_per_unit: float
    least_mm: float
    most_mm: float


class Hours(NamedTuple):
    position: Ints  # ascending, counted from the storm's first
    slot: Ints  # of the output, to which the hour is added
    axes: Floats
    support_km: Floats
    trend: Floats  # (hour, pattern)
    margins: Floats  # (hour, ring, log mean or probit, 3): weights on 1, cos(angle) and sin(angle)


@leaf_kernel
def _row_and_scale(
    amounts: Amounts, inner: Floats, outer: Floats, out: float, cos: float, sin: float
) -> tuple[int, float]:
    log_mean, probit = 0.0, 0.0
    for wave, weight in enumerate((1.0, cos, sin)):
        log_mean += weight * (inner[0, wave] + out * (outer[0, wave] - inner[0, wave]))
        probit += weight * (inner[1, wave] + out * (outer[1, wave] - inner[1, wave]))
    rows = amounts.probit
    row = int(min(max((probit - rows[0]) / (rows[-1] - rows[0]), 0.0), 1.0) * (len(rows) - 1) + 0.5)
    chance = max(math.erfc(-rows[row] / math.sqrt(2)) / 2, RAREST_CHANCE)
    return row, max(math.exp(log_mean) / chance - amounts.least_mm, LEAST_EXCESS_MM)


@leaf_kernel
def _locate(
    latent: Latent, amounts: Amounts, hours: Hours, at: int, points: Floats, links: Ints, shares: Floats
) -> int:
    """Fill a row of `links` and `shares` for each place within the storm's reach, and return their number.

    `links` gets the place, its row of the table and its four nodes. `shares` gets the nodes' bilinear weights, the
    place's taper and scale, and the patterns' values there.
    """
    n_rings, n_angles = len(latent.neighbours), len(latent.patterns)
    axes, support, profile = hours.axes[at], hours.support_km[at], hours.margins[at]
    lowest = EARTH_RADIUS_KM * np.cos(min(support, n_rings * RING_KM) / EARTH_RADIUS_KM)
    count = 0
    for place in range(len(points)):
        x, y, z = points[place, 0], points[place, 1], points[place, 2]
        if not x * axes[2, 0] + y * axes[2, 1] + z * axes[2, 2] > lowest:
            continue
        east, north = x * axes[0, 0] + y * axes[0, 1] + z * axes[0, 2], x * axes[1, 0] + y * axes[1, 1] + z * axes[1, 2]
        across = np.sqrt(east * east + north * north) + 1e-12
        radius = EARTH_RADIUS_KM * np.arcsin(across / EARTH_RADIUS_KM)
        outward = min(max(radius / RING_KM - 0.5, 0.0), n_rings - 1.0)
        around = np.arctan2(north, east) * n_angles / (2 * np.pi) + n_angles
        ring = min(int(outward), n_rings - 2)
        out, on = outward - ring, around - int(around)
        sector, following = int(around) % n_angles, (int(around) + 1) % n_angles
        a, b, c, d = (1 - out) * (1 - on), (1 - out) * on, out * (1 - on), out * on
        # Interpolation shrinks a rough field's variance between nodes, which would print the grid on the rain.
        near = latent.neighbours[ring]
        cross = near[0] * a * b + latent.neighbours[ring + 1, 0] * c * d + near[1] * (a * c + b * d)
        gain = 1 / np.sqrt(a * a + b * b + c * c + d * d + 2 * (cross + near[2] * a * d + near[3] * b * c))
        row, scale = 0, 1.0
        if len(amounts.table) > 1:
            row, scale = _row_and_scale(amounts, profile[ring], profile[ring + 1], out, east / across, north / across)
        links[count, 0], links[count, 1], shares[count, 5] = place, row, scale
        for corner in range(4):
            links[count, 2 + corner] = ((ring + corner // 2) * n_angles + (following if corner % 2 else sector)) * LANES
        for corner, share in enumerate((a, b, c, d)):
            shares[count, corner] = share * gain
        for pattern in range(latent.patterns.shape[2]):
            inner = a * latent.patterns[sector, ring, pattern] + b * latent.patterns[following, ring, pattern]
            outer = c * latent.patterns[sector, ring + 1, pattern] + d * latent.patterns[following, ring + 1, pattern]
            shares[count, 6 + pattern] = inner + outer
        fading = 4 * radius / support - 3
        shares[count, 4] = 0.5 + 0.5 * np.cos(np.pi * fading) if fading > 0 else 1.0
        count += 1
    return count


@leaf_kernel
def _synthesise(latent: Latent, series: Floats, wanted: np.ndarray, work: Floats, sums: Floats, field: Floats) -> None:
    """Build `field` (ring, angle, lane) from `series`, in the `wanted` panels. `work` and `sums` are scratch."""
    n_halves, per_ring = work.shape[2], work[0].size
    for panel in range(len(wanted)):
        if not wanted[panel]:
            continue
        for order in range(len(latent.modes)):
            for phase in range(2):
                start, stop = latent.modes[order, phase, 0], latent.modes[order, phase, 1]
                rings = product(latent.loadings[phase, panel], start, stop, series, 0, LANES)
                for row in range(ROWS):
                    store(work, row * per_ring + ((2 * phase + order % 2) * n_halves + order // 2) * LANES, rings[row])
        for ring in range(panel * ROWS, min((panel + 1) * ROWS, len(field))):
            for kind in range(4):
                for part in range(latent.waves.shape[1]):
                    angles = product(latent.waves[kind, part], 0, n_halves, work[ring % ROWS, kind], 0, LANES)
                    for row in range(ROWS):
                        store(sums[kind], (part * ROWS + row) * LANES, angles[row])
            _unfold(sums, field[ring])


@leaf_kernel
def _unfold(sums: Floats, ring: Floats) -> None:
    """Fill a whole ring by symmetry, from the even and odd cosine and sine sums on its first quarter."""
    half = len(ring) // 2
    for angle in range(half // 2 + 1):
        at = angle * LANES
        even_cos, odd_cos, even_sin, odd_sin = (
            load(sums[0], at),
            load(sums[1], at),
            load(sums[2], at),
            load(sums[3], at),
        )
        store(ring[-angle], 0, (even_cos - even_sin) + (odd_cos - odd_sin))
        store(ring[half - angle], 0, (even_cos - even_sin) - (odd_cos - odd_sin))
        store(ring[angle], 0, (even_cos + even_sin) + (odd_cos + odd_sin))
        store(ring[half + angle], 0, (even_cos + even_sin) - (odd_cos + odd_sin))


@leaf_kernel
def _rain(
    amounts: Amounts,
    field: Floats,
    coefficients: Floats,
    links: Ints,
    shares: Floats,
    latents: Floats,
    out: Floats,
    slot: int,
) -> None:
    """Add one hour's rain to `out` (lane, slot, place). `latents` is scratch space for a few places' lanes."""
    table, batch, last = amounts.table, len(latents) // LANES, np.float32(amounts.table.shape[1] - 1.001)
    least, most = np.float32(amounts.least_mm), np.float32(amounts.most_mm)
    for start in range(0, len(links), batch):
        link, share = links[start : start + batch], shares[start : start + batch]
        for at in range(len(link)):
            y = load(field, link[at, 2]) * share[at, 0] + amounts.probit[link[at, 1]]
            for corner in range(1, 4):
                y = fused(load(field, link[at, 2 + corner]), share[at, corner], y)
            for pattern in range(len(coefficients) // LANES):
                y = fused(load(coefficients, pattern * LANES), share[at, 6 + pattern], y)
            store(latents, at * LANES, y * amounts.points_per_unit)
        for lane in range(len(out)):
            line = out[lane, slot]
            for at in range(len(link)):
                position = min(latents[np.uint64(at * LANES + lane)], last)
                if position > 0:  # rain comes in patches, so this branch is predicted well
                    point, row = np.uint32(position), np.uint32(link[at, 1])
                    low, high = table[row, point], table[row, point + np.uint32(1)]
                    depth = min(least + share[at, 5] * (low + (position - np.float32(point)) * (high - low)), most)
                    line[np.uint32(link[at, 0])] += share[at, 4] * depth


@kernel
def add_rain(latent: Latent, amounts: Amounts, hours: Hours, keys: np.ndarray, points: Floats, out: Floats) -> None:
    """Add each hour's rain to `out` (member, slot, place). There is a key for each sixteen members."""
    (n_angles, n_rings, n_patterns), n_series = latent.patterns.shape, latent.bridge.shape[2]
    links, shares = np.empty((len(points), 6), np.int32), np.empty((len(points), 6 + n_patterns), np.float32)
    states, noise = np.empty((len(keys), 2, n_series * LANES), np.float32), np.empty(n_series * LANES, np.float32)
    work = np.zeros((ROWS, 4, latent.waves.shape[2], LANES), np.float32)
    sums = np.empty((4, latent.waves.shape[1] * ROWS, LANES), np.float32)
    field, latents = np.empty((n_rings, n_angles, LANES), np.float32), np.empty(64 * LANES, np.float32)
    now = -1
    for at in range(len(hours.position)):
        count = _locate(latent, amounts, hours, at, points, links, shares)
        if count == 0:
            continue
        wanted = np.zeros(latent.loadings.shape[1], np.bool_)
        for place in range(count):
            for corner in (2, 4):  # an inner node and an outer one
                wanted[links[place, corner] // field[0].size // ROWS] = True
        trend = hours.trend[at].reshape(-1, 1)
        for block in range(len(keys)):
            advance(latent.bridge, keys[block], states[block], now, hours.position[at], noise)
            series = states[block, 0].reshape(n_series, LANES)
            _synthesise(latent, series, wanted, work, sums, field)
            coefficients = trend + latent.pattern_sd.reshape(-1, 1) * series[n_series - n_patterns :]
            members, slot = out[block * LANES : (block + 1) * LANES], hours.slot[at]
            _rain(amounts, field.reshape(-1), coefficients.reshape(-1), links[:count], shares, latents, members, slot)
        now = hours.position[at]
