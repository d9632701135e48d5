"""What the compiled kernels of `codes` and `otfs_link` stand on: vector types, a compiler, a disk cache."""
