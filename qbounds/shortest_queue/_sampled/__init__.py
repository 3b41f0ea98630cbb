"""Bound models for a dispatcher that samples. Its chain has no gates, and so is no ladder."""
