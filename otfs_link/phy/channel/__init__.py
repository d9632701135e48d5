"""Channels as paths or sampled gains, the models that draw them, and their action on a signal."""
