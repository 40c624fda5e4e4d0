"""Plots and the HTML report.

`analysis` computes the numbers. Each topic (`excitation`, `estimates`, `judging`, `outlook`) turns
them into findings and sections, built from `parts`. `page` lists both in the order of reading.
"""
