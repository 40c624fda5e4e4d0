"""Optimising and sampling a compiled density, whatever model it belongs to."""
