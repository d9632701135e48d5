"""The linear MMSE filter. `filters.py` states it; `band/` and `iterative/` are its two fast solvers."""
