"""The window that shows a run, live or logged. Only this package imports Qt."""
