"""The mathematics, without PyMC: kernels, count families, the recursion and the simulators."""
