"""Minimum distance: a model's moments against aggregate ones of known covariance."""
