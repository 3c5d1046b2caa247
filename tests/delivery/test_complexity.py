import numpy as np
import pytest

from reopt.checks.plan import modulation
from reopt.delivery.beams import Segments
from reopt.delivery.complexity import complexity
from reopt.delivery.plan import Plan
from reopt.dose.beams import Beam
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol
from tests.delivery.test_machines import HEADS, read

MACHINE = load_machine("millennium-120")


def three_rows(mu, *segments):
    leaves = np.zeros((len(mu), 60, 2))
    leaves[:, 30:33] = segments
    jaws = np.tile([-50.0, 50, 0, 15], (len(mu), 1))
    return Plan((Segments(Beam(0, 0, 0, (0, 0, 0)), np.array(mu, float), leaves, jaws),))


def test_the_figures_are_those_of_a_worked_example():
    """The second segment has 30 of the first's 120 mm, and one bank with steps of 2 and 8 mm."""
    plan = three_rows([100, 300], [(-20, 20)] * 3, [(0, 6), (0, 8), (0, 16)])
    assert vars(complexity(plan, MACHINE.mlc, 2)) == pytest.approx(
        {"mcs": 0.25 + 0.75 * 30 / 120 * (1 - 5 / 8), "small_aperture_share": 0.75 * 2 / 3, "mu_per_gy": 200},
        abs=1e-4,
    )


@pytest.mark.parametrize(
    ("name", "head", "mcs"),
    [
        ("eclipse-sliding-window", "millennium-120", 0.2817),
        ("eclipse-two-arcs", "millennium-120", 0.2361),
        ("raystation-two-arcs", "millennium-120", 0.3275),
        ("pinnacle-agility", "agility", 0.2338),
    ],
)
def test_the_score_is_that_which_rtplan_complexity_gives(data, name, head, mcs):
    plan = read((data / f"arc-plans/{name}.dcm").read_bytes()).on(HEADS[head])
    assert complexity(plan, HEADS[head].mlc, 2).mcs == pytest.approx(mcs, abs=2e-4)


def test_a_plan_well_outside_the_usual_is_for_review_once():
    def severities(mu, reference=None):
        return [each.severity for each in modulation(plan(mu), MACHINE, load_protocol(), reference)]

    def plan(mu):
        return three_rows([mu], [(-20, 20)] * 3)

    assert [severities(mu) for mu in (880, 1000, 1100)] == [[], ["note"], ["review"]]
    assert severities(1100, plan(1080)) == ["note"]
