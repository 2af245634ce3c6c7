"""Where values lie: grids, meshes, levels, distances and tiles."""
