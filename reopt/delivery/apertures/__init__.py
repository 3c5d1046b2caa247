"""Direct aperture optimization (Shepard et al. 2002), which segments and arcs share."""
