"""Reads path files of every format into a table of channels."""
