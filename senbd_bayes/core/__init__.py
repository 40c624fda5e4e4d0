"""The mathematics: kernels, likelihoods, simulators and theory, without PyMC."""
