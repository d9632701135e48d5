"""The banded solver of the LMMSE filter and the outage limit. It is exact, at a cost of the taps squared."""
