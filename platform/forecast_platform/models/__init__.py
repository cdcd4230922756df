"""One network a file, each with its typed settings."""
