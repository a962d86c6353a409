"""Periodic orbits: finding them, storing them, their basins and their branches."""
