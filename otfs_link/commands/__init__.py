"""What a user runs: a study, and `transmit` and `receive` with their recordings."""
