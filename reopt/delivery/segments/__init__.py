"""Step and shoot: fixed beams, each with a few segments."""

# Released programs find a plan's two kinds of beam here.
from reopt.delivery.beams import DynamicBeam as Sweep  # noqa: F401
from reopt.delivery.beams import Segments  # noqa: F401
