"""The science of online adaptive radiotherapy. Research software, not a medical device.

Start reading at `reopt.planning`. Coordinates are DICOM LPS in mm, arrays are (z, y, x), angles are
IEC 61217, and dose is Gy for the whole course unless a name says otherwise.
"""

from reopt.errors import InputError, SolverError

__all__ = ["InputError", "SolverError"]
