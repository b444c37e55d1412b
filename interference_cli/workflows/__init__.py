"""The steps behind each command: load a ramp, run its tests, and turn the evidence into results."""
