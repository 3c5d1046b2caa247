"""What steers the aperture optimizer. Doses are in % of the prescription."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    tolerance: float  # stationary: an iteration lowers the Lagrangian by less than this share of it
    max_iterations: int
    steps: int  # of L-BFGS in one iteration
    dose_every: int  # iterations, at most, between two calculations of the legal plan's dose
    margin: float  # by which goals are to be met
    voxel_margin: float = (
        0.35  # more for a min or a max, which one voxel can break, and which is cheap to keep
    )
    views_merged: int = 1  # neighbouring views of an arc, which the coarse matrix takes for one
    between_voxels: bool = False  # whether a minimum dose also holds on the structure's surface
    penalty_growth: float = 1.6  # of a goal, each time that the legal plan misses it
    margin_growth: float = 0.05


# The reference plan is given on many days, so it keeps room to spare.
FROM_SCRATCH = Settings(tolerance=0.001, max_iterations=45, steps=35, dose_every=3, margin=0.35)
FROM_REFERENCE = Settings(tolerance=0.025, max_iterations=35, steps=20, dose_every=6, margin=0.25)
