"""Choosing the usable rows and columns, with an account of all that is left out."""
