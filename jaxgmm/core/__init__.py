"""The engine: pure JAX, with no pandas and no other part of the package."""
