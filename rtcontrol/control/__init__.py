"""The tick: sensor checks, estimator, supervisor, strategy and limiter. Nothing here does I/O or reads a clock."""
