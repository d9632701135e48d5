"""The channels of a batch as the gains of their taps, and the operations on them."""
