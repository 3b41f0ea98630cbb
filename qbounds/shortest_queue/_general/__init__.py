"""Bound models for pools that are no ladder: those with a few choices, or with arrival phases."""
