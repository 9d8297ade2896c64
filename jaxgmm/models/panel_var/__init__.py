"""Panel vector autoregressions (Holtz-Eakin, Newey and Rosen 1988)."""
