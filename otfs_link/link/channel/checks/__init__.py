"""Checks and describes a study's channel before the study runs."""
