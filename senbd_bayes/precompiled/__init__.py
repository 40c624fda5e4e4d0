"""The precompiled density of the models in which nothing moves, and its coordinates."""
