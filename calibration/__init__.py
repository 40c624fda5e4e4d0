"""Long simulation studies of whether the posteriors and the verdicts can be believed."""
