"""Recover a signal from blurred, averaged or noisy observations of it."""
