"""Data that are statistics with a covariance, and not rows."""
