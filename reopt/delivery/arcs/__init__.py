"""Volumetric modulated arcs (VMAT)."""
