"""The one training loop, and the jobs that wrap it."""
