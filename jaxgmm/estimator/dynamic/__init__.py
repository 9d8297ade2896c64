"""Difference GMM, which `DynamicPanel` and every `DynamicEstimator` stand on."""
