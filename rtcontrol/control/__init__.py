"""Laws, estimator, limits and supervisor. Nothing here does I/O or reads a clock."""
