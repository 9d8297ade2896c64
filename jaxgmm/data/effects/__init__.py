"""Fixed effects that are absorbed, and not written as dummies."""
