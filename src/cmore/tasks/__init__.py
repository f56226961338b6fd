"""The benchmark tasks. docs/tasks.md defines them."""

from cmore.tasks.planar_arm import PlanarArm
from cmore.tasks.quadratic import Quadratic

__all__ = ["PlanarArm", "Quadratic"]
