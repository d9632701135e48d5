"""The grid, QAM, OTFS, OFDM and their pilots."""
