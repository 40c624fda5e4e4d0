"""Every use of a private part of Numba, PyTensor or nutpie."""
