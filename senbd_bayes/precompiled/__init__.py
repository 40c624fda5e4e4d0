"""The precompiled route: one compiled density for all models whose parameters do not move.

It needs no PyMC, and is compiled once for an installation. It computes what the model's PyMC graph
defines, and the tests hold it to that. It does not grow: any other model takes the graph route.
"""
