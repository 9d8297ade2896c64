"""The contract that a model fulfils, and the way from data to results. Start reading at pipeline.py."""
