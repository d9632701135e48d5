"""Reads the tables of numbers that users save, as text or as NumPy, MATLAB and HDF5 variables."""
