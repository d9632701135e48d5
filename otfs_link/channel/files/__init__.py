"""Path files: their formats, their columns, and the table that they give."""
