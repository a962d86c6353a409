"""Readers for the files that instruments and spreadsheets save. Each gives a `Sheet`."""
