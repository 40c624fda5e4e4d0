"""Bayesian analysis of counts that come in clusters."""

import lazy_loader

__version__ = "0.1.0"

# `__init__.pyi` lists the public names. They load on first use, so that the command's help and the
# simulators never import PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
