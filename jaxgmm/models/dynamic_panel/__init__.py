"""Difference GMM (Arellano and Bond 1991) and system GMM (Blundell and Bond 1998)."""
