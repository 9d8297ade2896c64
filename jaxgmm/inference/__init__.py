"""Tests, and inference that goes beyond one estimate and its covariance."""
