"""The verdict on excitation, and the null models that it is weighed against."""
