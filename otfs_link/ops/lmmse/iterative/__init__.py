"""The LMMSE filter of long channels, by FFTs and conjugate gradients. Its cost hardly grows with the taps."""
