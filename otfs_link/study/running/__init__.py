"""Who simulates which frames, and where."""
