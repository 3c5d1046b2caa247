"""Cases and fractions: rows in a database, and their bulk in checksummed files."""
