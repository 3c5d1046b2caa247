"""Goals and weights as data: the one objective that the LP and the aperture optimizer minimize."""
