"""Real radios: a stage for each impairment, the `[radio]` table, and what a receiver may know of them."""
