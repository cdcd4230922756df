"""The public verbs, one a file. Each imports no more than it needs."""
