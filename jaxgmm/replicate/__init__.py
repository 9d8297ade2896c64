"""The papers' tables: `python -m jaxgmm replicate NAME`."""
