"""The operations on a batch of frames.

Each is an `Operation`: first its plain statement in NumPy with its equation, and below that the kernel that speeds it
up. Plain statements take complex arrays (frames, antennas, rows, N). Kernels take the same arrays *packed*, as
`arrays.py` describes, and only this package knows how.
"""
