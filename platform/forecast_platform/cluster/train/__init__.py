"""Ray Train, which the bags and the data-parallel trials share."""
