"""One package a stage. None imports another."""
