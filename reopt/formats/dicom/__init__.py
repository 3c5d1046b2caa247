"""DICOM: a module for each kind of object, which both reads and writes it."""
