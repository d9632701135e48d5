"""The banded solver behind every LMMSE filter and the outage limit."""
