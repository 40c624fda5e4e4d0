"""Processes with known parameters, to simulate and to reason about."""
