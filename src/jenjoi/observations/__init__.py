"""What was observed, and how it relates to the state: cells of the grid, points, or any operator.

Every kind is a pytree whose arrays have time as their first axis, in the user's units, with NaN
for a value that was not seen. A slice of `future` frames is what a method's `step` takes.
"""

from jenjoi.observations.kinds import Gridded, Indirect, Interpolated, Observations
from jenjoi.observations.likelihood import Likelihood

__all__ = ["Gridded", "Indirect", "Interpolated", "Likelihood", "Observations"]
