"""From a study's keys to a chain: the `Link` that offers its two ends, and the `Trial` that sends frames through it."""
