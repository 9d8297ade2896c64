"""GMM on the user's own moment function."""
