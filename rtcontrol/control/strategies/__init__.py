"""Strategies turn samples into wanted inputs. Each is one file, and `base.py` says what it must provide."""
