"""Where a study's draws come from: a fading profile, listed paths, or a class of the user's."""
