"""Bag replicas of a model, and blend the bags."""
