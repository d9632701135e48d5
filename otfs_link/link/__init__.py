"""One frame, from bits to error counts."""
