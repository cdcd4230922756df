"""The public verbs: the order of the stages, and the folder in which an experiment is kept."""
