"""A DICOM storage node: days come in over the clinic's network, and clean plans go out."""
