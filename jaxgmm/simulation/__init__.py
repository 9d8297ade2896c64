"""Monte Carlo studies and the designs that they draw from. Start reading at monte_carlo.py."""
