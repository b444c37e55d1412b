"""Simulated ramps and networks, power studies, and fake ramps on real data."""
