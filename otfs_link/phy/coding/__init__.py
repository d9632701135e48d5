"""Channel coding for users: the `[code]` and `[transport]` tables, and blocks on plain arrays."""
