"""The patient: grids, images, contours, margins and roles."""
