"""Paths, profiles and the time-varying response."""
