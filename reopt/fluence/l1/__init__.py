"""The protocol's whole objective as an l1-regularized LP, and its solution by the method of multipliers."""
