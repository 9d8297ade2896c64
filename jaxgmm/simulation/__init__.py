"""Monte Carlo studies and the designs that they draw from."""
