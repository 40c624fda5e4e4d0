"""Reading, checking and binning counts, and the bundled data sets."""
