"""The `[channel]` table: its keys, their checks, and the channels that they draw."""
