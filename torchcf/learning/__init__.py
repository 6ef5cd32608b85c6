"""Training, tuning and stored models."""
