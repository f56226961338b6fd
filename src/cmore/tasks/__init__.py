"""The benchmark tasks, which docs/tasks.md defines, and the parts to build your own."""

from cmore.tasks.arm6 import Arm6
from cmore.tasks.dmp import DMP
from cmore.tasks.football import Football
from cmore.tasks.gym import GymTask
from cmore.tasks.planar_arm import PlanarArm
from cmore.tasks.quadratic import Quadratic
from cmore.tasks.room import Room

__all__ = ["DMP", "Arm6", "Football", "GymTask", "PlanarArm", "Quadratic", "Room"]
