"""How hard the leaves work: a reference plan may take seconds, and a day may not."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    rounds: tuple[int, ...]  # for each, its runs of steps
    steps: int  # in a run
    margin: float  # by which goals are to be met, in % of the prescription
    unmet_price: float  # of each % short of a goal that the LP gave up, so that the leaves still try
    group: int  # of an arc's intervals, that the quick dose sees from one view


# The reference plan is given on many days, so it keeps room to spare.
FROM_SCRATCH = Effort((2, 3, 3, 3, 3, 3), 35, margin=0.35, unmet_price=18, group=1)
FROM_REFERENCE = Effort((4,), 19, margin=0.25, unmet_price=2.5, group=2)
MENDING, MENDING_ROUNDS = (2, 15), 12  # the runs and steps of rounds that only bring missed goals home
STIFFER = 1.6
