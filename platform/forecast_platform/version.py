"""The version of the code, and of what it stores."""

__version__ = "0.1.0"

FORMAT = 1
"""The format of bundles, experiments and search spaces."""
