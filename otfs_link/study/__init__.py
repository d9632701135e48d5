"""Many frames: the study file, sampling, executors, the store and statistics."""
