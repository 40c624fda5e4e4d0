"""Checked counts, the time index, binning and the bundled data sets."""
