"""The kernel-weighted correction for sample selection (Dumangane, Enkhbayar and Rosati)."""
