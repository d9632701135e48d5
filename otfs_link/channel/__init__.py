"""Paths, profiles, path files and the time-varying response."""
