"""A running mean of the aggregates that the steps pass through.

It is psd and has the right trace, so it shows as much about the optimum as the latest one does. But the
violations of the constraints swing to and fro, and in the mean they mostly cancel. Only its plane is kept.
"""

from dataclasses import replace

from sbgpu.bundle.proximal import Centre, Plane, Trial
from sbgpu.bundle.termination import Quality, assess


class MeanAggregate:
    def __init__(self) -> None:
        self.plane: Plane | None = None
        self._weight = 0.0

    def add(self, plane: Plane, weight: float) -> None:
        self._weight += weight
        old, share = self.plane or plane, float(weight / self._weight)
        self.plane = Plane(
            old.cost + share * (plane.cost - old.cost), old.image + share * (plane.image - old.image)
        )

    def fade(self, share: float) -> None:
        self._weight *= share

    def assess(self, centre: Centre, trial: Trial) -> Quality | None:
        """At the trial's point."""
        if self.plane is None:
            return None
        centre = replace(centre, y=trial.y)
        return assess(centre.maps, centre.redirect(centre.trial(self.plane), trial.y))


def with_least_doubt(own: Quality, mean: Quality) -> Quality:
    """The optimum is above both `level - doubt`, so the higher one counts."""
    doubt = max(own.level - mean.level + mean.doubt, 0.0)
    return own._replace(doubt=doubt, face_doubt=mean.face_doubt) if doubt < own.doubt else own
