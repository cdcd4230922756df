"""Scores and intervals, from arrays."""
