"""What a channel does to a signal."""
