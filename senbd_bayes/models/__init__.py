"""The PyMC layer: the scan, priors, model classes and fits."""
