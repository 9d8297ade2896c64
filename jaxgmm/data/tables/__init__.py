"""The caller's columns, from any library: their types, missing values and stored precision."""
