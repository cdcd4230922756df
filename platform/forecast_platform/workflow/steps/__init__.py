"""The steps that commands are made of. Each does only what the experiment's folder does not yet hold."""
