"""The models that channels are drawn from: fading profiles, trains, and their tilt towards deep fades."""
