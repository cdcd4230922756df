"""The sharing of a time budget. It is arithmetic on seconds that were measured elsewhere."""
