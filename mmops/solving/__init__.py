"""The driver: stopping, history, progress and results."""
