"""Judging and using fits: criteria, checks, forecasts, scores and many series."""
