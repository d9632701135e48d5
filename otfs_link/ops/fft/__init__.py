"""Fast Fourier transforms (FFTs) that kernels can call: down the columns of planes, and along their rows."""
