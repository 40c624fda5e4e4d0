"""What all that follows a fit may know of a model, and the fit itself."""
