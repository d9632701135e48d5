"""The linear MMSE filter. `filters.py` states it. `tridiagonal.py`, `band/` and `iterative/` are its solvers."""
