"""Choosing a reference plan, with time to think."""
