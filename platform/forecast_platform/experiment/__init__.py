"""Experiments as they are stored: their folders, plans and locks."""
