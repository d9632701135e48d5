"""Synchronisation: where a frame begins, and how far off its carrier is, from its preamble."""
