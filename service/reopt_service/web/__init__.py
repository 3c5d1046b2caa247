"""The HTTP port: health, metrics and the review page."""
