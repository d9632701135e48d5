"""The experiments behind the docs. Run each from the project's root, as `python -m experiments.NAME`."""
