"""`init`: a new rig file."""
