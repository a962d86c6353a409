"""Rig files: their keys, their checks, and the rig that they describe."""
