"""The viewer: a self-contained report of each result, and the review page on the HTTP port."""
