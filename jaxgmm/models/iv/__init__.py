"""Linear and exponential regressions with instruments."""
