"""The public verbs: what each command checks, and the order of its steps."""
