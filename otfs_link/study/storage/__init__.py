"""What a results folder holds: curves, their frames' records, and the store."""
