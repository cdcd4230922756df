"""What `benchmark` runs: suite files, their experiments, and the protocol that scores a task."""
