"""The estimators. Each supplies moments, and leaves solving and inference to the engine."""
