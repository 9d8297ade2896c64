"""Exponential panels: counts and other non-negative outcomes, with an effect that multiplies their mean."""
