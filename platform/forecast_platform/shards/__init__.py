"""Data that is too large for one machine: parted into shards of whole series, and stored so. No Ray."""
