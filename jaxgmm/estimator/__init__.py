"""The contract that a model fulfils, and the one road from data to results."""
