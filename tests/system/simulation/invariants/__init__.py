"""The invariants of the control core, by their numbers.

| | Says | Judged in |
|---|---|---|
| 1 | A heartbeat runs only for the wanted value; otherwise the page says why | writes |
| 2 | A device that nothing names is never written | writes |
| 3 | A low and falling tank has its feeders running or on their own rules | protection |
| 4 | An isolation is done only on evidence, and is released by a person, once | isolations |
| 5 | A refused order has no effect; an accepted one takes effect or visibly fails | orders, effects |
| 6 | Unknown is not a value | readings |
| 7 | No clock step ends, suspends or revives an order, or deletes a record | orders |
| 8 | A fault hands back only what depends on it, and control comes back | recovery |
| 9 | A write that hangs delays no other heartbeat | writes |
| 10 | Only those who may give an order can | the control room, with each answer |

The rest of invariant 9, the processor time that a request takes, cannot be seen on a simulated
clock.
"""

from tests.system.simulation.invariants.effects import Effects
from tests.system.simulation.invariants.isolations import Isolations
from tests.system.simulation.invariants.orders import Orders
from tests.system.simulation.invariants.protection import Protection
from tests.system.simulation.invariants.readings import Readings
from tests.system.simulation.invariants.recovery import Recovery
from tests.system.simulation.invariants.writes import Writes

CHECKS = (Orders, Writes, Effects, Protection, Isolations, Readings, Recovery)
