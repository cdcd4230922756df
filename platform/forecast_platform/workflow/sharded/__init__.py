"""What the commands do otherwise where the data is too large for one machine."""
