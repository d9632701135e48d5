"""Speed, as ratios to peers in the same run. Run it on an idle machine."""
