"""Detectors and channel estimators: arrays in, estimates out."""
