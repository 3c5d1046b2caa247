"""Sliding windows (dynamic MLC): the LP's fluence as it is, by leaves that cross each field once."""
