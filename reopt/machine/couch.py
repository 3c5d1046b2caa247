"""How far a couch can turn a patient, to correct their setup."""

import numpy as np
from pydantic import Field
from scipy.spatial.transform import Rotation

from reopt.arrays import Floats, Point
from reopt.datafile import Section

LEVEL: Point = (0.0, 0.0, 0.0)


class Couch(Section):
    """The most each way. A rotation is (pitch, roll, yaw): about X, Y and Z of IEC 61217."""

    pitch_deg: float = Field(0, ge=0, le=10)
    roll_deg: float = Field(0, ge=0, le=10)
    yaw_deg: float = Field(0, ge=0, le=10)

    @property
    def limits_deg(self) -> Floats:
        return np.array([self.pitch_deg, self.roll_deg, self.yaw_deg])

    def allows(self, rotation_deg: Point) -> bool:
        return bool((np.abs(rotation_deg) <= self.limits_deg + 1e-4).all())


def as_matrix(rotation_deg: Point) -> Floats:
    """In the room's axes. The support yaws, the table top pitches on it, and then rolls."""
    pitch, roll, yaw = rotation_deg
    return Rotation.from_euler("ZXY", [yaw, pitch, roll], degrees=True).as_matrix()


def as_angles(matrix: Floats) -> Floats:
    return Rotation.from_matrix(matrix).as_euler("ZXY", degrees=True)[[1, 2, 0]]
