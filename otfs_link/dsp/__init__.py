"""The arrays that kernels work on, and their FFTs."""
