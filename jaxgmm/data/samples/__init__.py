"""Building the engine's `Sample`, of rows or of entities, from a frame or from simulated arrays."""
