"""A second opinion on the dose, by pyRadMC (DKFZ). It uses nothing of the dose matrix or the pencil beam.

`head` and `transport` need the extra `verify`.
"""
