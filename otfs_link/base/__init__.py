"""What every room uses: checks of arguments, limits, the base of all tables of keys, and the version."""
