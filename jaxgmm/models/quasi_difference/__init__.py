"""Dynamic panels whose entity effects vary over time (Min; Holtz-Eakin, Newey and Rosen 1988)."""
