"""Logs: writing, reading and exporting them. docs/logs.md specifies the format."""
