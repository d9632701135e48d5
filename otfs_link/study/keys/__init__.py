"""A study's keys: its tables, its file, and changes to them."""
