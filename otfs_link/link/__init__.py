"""The signal chain, the `Link` that offers its two ends, and the `Trial` that sends a study's frames through it."""
