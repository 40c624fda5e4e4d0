"""Checked counts and events, the time index, design matrices, and their storage."""
