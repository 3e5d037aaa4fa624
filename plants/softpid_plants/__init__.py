"""Plant models for softpid, and the few names needed to write a plant or a block."""

from softpid_plants.declare import Block, Controller, Plant, Ports, quantity
from softpid_plants.heated_tank import HeatedTank
from softpid_plants.level_tank import LevelTank
from softpid_plants.long_pipe_tank import LongPipeTank
from softpid_plants.tclab import TCLab
from softpid_plants.transfer import Transfer

__all__ = ["Block", "Controller", "Plant", "Ports", "quantity"]

MODELS: dict[str, type[Plant] | type[Transfer]] = {
    "heated_tank": HeatedTank,
    "long_pipe_tank": LongPipeTank,
    "level_tank": LevelTank,
    "transfer": Transfer,
    "tclab": TCLab,
}
