"""How a scanner's own axes lie in the patient's, which are DICOM's: left, posterior, superior."""

from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from daskrecon.arrays import Array

# The directions in which a scanner's x, y and z point. Its z runs along the patient.
Axes = Annotated[str, Field(pattern="^([LR][AP]|[AP][LR])[SI]$")]
Posture = Literal["supine", "prone", "left decubitus", "right decubitus"]

# Those of an image's columns, rows and slices, and of STIR's and Siemens' scanners.
IMAGE_AXES = "LPI"
# Those of GATE and PETSIRD, which are right-handed.
GANTRY_AXES = "LPS"
_DIRECTIONS = dict(zip("LPSRAI", np.vstack([np.eye(3), 0 - np.eye(3)]), strict=True))
_FACING_THE_TABLE = {"supine": "P", "prone": "A", "left decubitus": "L", "right decubitus": "R"}


def matrix_of(axes: str) -> Array:
    """From those axes to the patient's."""
    return np.stack([_DIRECTIONS[letter] for letter in axes], axis=1)


def nearest_axes(matrix: Array) -> str:
    """Those of the same handedness that are nearest to the columns of `matrix`."""
    along = "S" if matrix[2, 2] > 0 else "I"
    options = [across + along for across in ("LP", "LA", "RP", "RA", "PL", "AL", "PR", "AR")]
    alike = (each for each in options if np.linalg.det(matrix_of(each).T @ matrix) > 0)
    return max(alike, key=lambda each: np.sum(matrix_of(each) * matrix))


class PatientPosition(NamedTuple):
    feet_first: bool = False
    posture: Posture = "supine"

    def __str__(self) -> str:
        """Empty for head first and supine."""
        words = ["feet first"] * self.feet_first + [self.posture] * (self.posture != "supine")
        return " and ".join(words)

    @property
    def rotation(self) -> Array:
        """To this patient's axes, from those of one who lies head first and supine."""
        y, z = matrix_of(_FACING_THE_TABLE[self.posture] + "SI"[self.feet_first]).T
        return np.stack([np.cross(y, z), y, z], axis=1) + 0.0


class Placement(NamedTuple):
    """What a PET file says of its scanner, in the axes of a head-first, supine patient."""

    axes: str = IMAGE_AXES
    position: PatientPosition = PatientPosition()
    # Where the scanner's own zero lies, in mm. None if the file does not say.
    offset: tuple[float, ...] | None = None
    tilt: Array | None = None  # a rotation that aligns its gantry with another

    @property
    def matrix(self) -> Array:
        """From the scanner's own axes to the patient's."""
        tilt = np.eye(3) if self.tilt is None else self.tilt
        return self.position.rotation @ tilt @ matrix_of(self.axes)

    @property
    def zero(self) -> Array | None:
        """The scanner's own, in the patient."""
        return None if self.offset is None else self.position.rotation @ self.offset
