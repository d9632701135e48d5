"""The physical layer: the signal chain, and a folder for each of its parts."""
