"""The pipeline's steps that train. Each does only what the experiment's folder does not yet hold."""
