"""Search the settings of models with Ray Tune and Optuna."""
