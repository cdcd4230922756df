"""Search, bag and track deep forecasting models."""
