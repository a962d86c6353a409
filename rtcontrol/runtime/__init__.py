"""Running a controller against a plant: the loop, the session around it, and what watches it."""
