"""From frames and simulated arrays to samples: formulas, the panel index, instruments and checks."""
