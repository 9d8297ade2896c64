"""Entities and periods: time values, the panel's index, and the transformations that remove an effect."""
