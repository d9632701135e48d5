"""Five waveforms on one rich channel. docs/otfs-or-ofdm.md reads the results."""
