"""Recordings in, models and tables out."""
