"""Spatial registration objects."""

from collections.abc import Iterable

import numpy as np

from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.formats.dicom.catalog import DicomFile, text
from reopt.formats.dicom.origin import decimals


def connection(files: Iterable[DicomFile], from_frame: str, to_frame: str) -> Floats | None:
    """The rigid matrix that takes points from one frame of reference to another, if an object gives it."""
    found = []
    for file in files:
        with file.reading() as dataset:
            into_own: dict[str, Floats] = {text(dataset, "FrameOfReferenceUID"): np.eye(4)}
            for entry in dataset.RegistrationSequence:
                matrix: Floats = np.eye(4)
                for step in entry.MatrixRegistrationSequence[0].MatrixSequence:
                    matrix = decimals(step, "FrameOfReferenceTransformationMatrix").reshape(4, 4) @ matrix
                into_own[text(entry, "FrameOfReferenceUID")] = matrix
            if from_frame in into_own and to_frame in into_own:
                found.append(matrix := np.linalg.solve(into_own[to_frame], into_own[from_frame]))
                turn = matrix[:3, :3]
                if not (
                    np.allclose(turn @ turn.T, np.eye(3), atol=1e-3)
                    and np.linalg.det(turn) > 0
                    and np.isfinite(matrix).all()
                ):
                    raise InputError(
                        f"The registration in {file.name!r} is not rigid. Export a rigid one, or none."
                    )
    if any(not np.allclose(matrix, found[0], atol=0.01) for matrix in found):
        raise InputError(
            "Several registration objects connect the two frames, and they differ. Send only one."
        )
    return found[0] if found else None
