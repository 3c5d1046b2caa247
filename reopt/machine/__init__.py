"""A linac as data: its beam, its collimator and its limits; and fitting one to measurements."""
