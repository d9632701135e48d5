"""The sources of a study's channels: a fading profile, listed paths, or a class of the user's."""
