"""Taking in a day: its image and contours, their checks, and the scheduled plan on them."""
