"""The places that results are made for: points, grids, tiles, basins and coasts."""
