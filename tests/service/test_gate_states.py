"""Two callers do anything in any order. A model that shares no code with the gate says what may leave."""

from collections import Counter
from contextlib import suppress
from datetime import date

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from reopt.errors import InputError
from reopt_service.contract.errors import AlreadyExists, Conflict, Undelivered
from reopt_service.contract.requests import Replan
from tests.service.clinic import Clinic, plan_uid, receiving

callers, plans = st.sampled_from("ab"), st.sampled_from(["adapted", "scheduled"])
backs = st.sampled_from([1, 1, 1, 1, 2])  # the latest result or image, or sometimes the one before
verdicts = st.sampled_from(["passes", "passes", "fails", "crashes"])
positions = st.sampled_from(["go", "shift", "adapt", "adapt"])
ways = st.sampled_from(["send", "download", "send to a receiver that refuses the dose"])


class Days(RuleBasedStateMachine):
    def __init__(self, clinic, seen):
        super().__init__()
        self.clinic, self.seen, self.required = clinic, seen, False
        self.revisions = {}  # by image, the oldest first
        self.uids, self.days = {}, {}  # by (result, plan), and by result
        self.current = None  # the result than which nothing is newer
        self.approval = None  # (result, plan), until anything happens that ends it
        self.approved_as_required = False
        self.verdicts, self.crashed = {}, set()  # by (result, plan)
        self.given = {}  # (result, plan) by day
        self.positions = {}  # the last second image's verdict, by day
        self.outdated = set()  # the images of earlier phases
        self.left, self.attempts = [], 0

    def result(self, back):
        return list(self.days)[-back:][0]

    @initialize(
        imaged=st.booleans(),
        required=st.booleans(),
        plan=plans,
        way=ways,
        verdict=verdicts,
        position=st.none() | positions,
    )
    def begin(self, imaged, required, plan, way, verdict, position):
        self.restart(required)
        if imaged:
            self.image()
        self.adapt(1, imaged)
        self.approve_and_leave("a", plan, way, verdict)
        if position:
            self.second_image_and_leave("b", 1, position, way)

    @rule(required=st.booleans())
    def restart(self, required):
        self.required = required
        self.clinic.restart("require" if required else "off")

    @rule()
    def image(self):
        self.revisions[self.clinic.image()] = 0
        self.current = self.approval = None

    @precondition(lambda self: self.revisions)
    @rule(caller=callers)
    def edit(self, caller):
        image = list(self.revisions)[-1]
        self.revisions[image] = self.clinic.edit(image, self.revisions[image], getattr(self.clinic, caller))
        self.current = self.approval = None

    @rule(back=backs, imaged=st.booleans())
    def adapt(self, back, imaged):
        image = list(self.revisions)[-back:][0] if imaged and self.revisions else ""
        if image in self.outdated:
            with pytest.raises(Conflict, match="Register it again"):
                self.clinic.adapt(image)
            return
        number = (result := self.clinic.adapt(image)).fraction
        self.days[number] = image or number
        for plan in "adapted", "scheduled":
            self.uids[number, plan] = plan_uid(
                self.clinic.a.export_fraction("x", number, ["rtplan.dcm"], plan)
            )
        assert result.edit_revision == self.revisions.get(image, 0)
        self.current, self.approval = number if image in ("", *list(self.revisions)[-1:]) else None, None

    @rule(caller=callers)
    def new_phase(self, caller):
        getattr(self.clinic, caller).replan(Replan(case_id="x"))
        self.outdated, self.current, self.approval = set(self.revisions), None, None
        self.seen["phase"] += 1
        self.leave(caller, 1, None, "download", "passes")

    @rule(caller=callers, back=backs, position=positions, way=ways)
    def second_image_and_leave(self, caller, back, position, way):
        number = self.result(back)
        allowed = self.approval and self.approval[0] == number and self.days[number] in self.revisions
        try:
            self.clinic.second_image(number, position, getattr(self.clinic, caller))
        except InputError:
            assert not allowed
        else:
            assert allowed
            self.positions[self.days[number]] = position
            self.seen[position] += 1
        self.leave(caller, back, None, way, "passes")

    @rule(caller=callers, back=backs, plan=plans, verdict=verdicts)
    def verify(self, caller, back, plan, verdict):
        self.expect_monte_carlo(meant := (self.result(back), plan), verdict)
        with suppress(FloatingPointError):
            getattr(self.clinic, caller).verify_fraction("x", *meant)

    def expect_monte_carlo(self, meant, verdict):
        self.clinic.monte_carlo = verdict
        if meant in self.verdicts:
            return
        is_news = verdict == "fails" or (verdict == "crashes" and meant not in self.crashed)
        if is_news and self.approval and self.approval[0] == meant[0]:
            self.approval = None
        if verdict == "crashes":
            self.crashed.add(meant)
        else:
            self.verdicts[meant] = verdict

    @rule(caller=callers, back=backs, plan=plans)
    def approve(self, caller, back, plan):
        number = self.result(back)
        allowed = number == self.current and self.days[number] not in self.given
        try:
            getattr(self.clinic, caller).approve_fraction("x", number, plan, acknowledge=True)
        except Conflict:
            assert not allowed
        else:
            assert allowed
            self.approval, self.approved_as_required = (number, plan), self.required

    @rule(caller=callers, back=backs, named=st.none() | plans, way=ways, verdict=verdicts)
    def leave(self, caller, back, named, way, verdict):
        number, workflow, receiver = self.result(back), getattr(self.clinic, caller), self.clinic.receiver
        meant = (number, named or (self.approval or (0, None))[1])
        allowed = meant == self.approval and number == self.current and self.days[number] not in self.given
        allowed = allowed and self.positions.get(self.days[number]) != "adapt"
        if allowed and (self.required or self.approved_as_required):
            self.expect_monte_carlo(meant, verdict)
            allowed = self.verdicts.get(meant) == "passes"
        asked, files = {"plan_uid": self.uids[meant]} if named else {}, []
        receiver.refuses, before = "RTDOSE" * ("refuses" in way), len(receiver.plans)
        with suppress(Conflict, Undelivered):
            if way == "download":
                files = workflow.export_approved_plan("x", number, names=["rtplan.dcm"], **asked).files
            else:
                workflow.send_fraction("x", number, **asked)
        left = receiver.plans[before:] + ([plan_uid(files)] if files else [])
        assert left == ([self.uids[meant]] if allowed and not receiver.refuses else [])
        self.left += [(uid, caller.upper()) for uid in left]
        self.attempts += 1
        self.seen["left" if left else "failed" if allowed else "refused"] += 1

    @rule(caller=callers, plan=plans, way=ways, verdict=verdicts)
    def approve_and_leave(self, caller, plan, way, verdict):
        """Chance alone seldom does the usual thing."""
        self.approve(caller, 1, plan)
        self.leave(caller, 1, plan, way, verdict)

    @rule(caller=callers, back=backs, plan=plans)
    def record(self, caller, back, plan):
        number = self.result(back)
        with suppress(AlreadyExists):
            getattr(self.clinic, caller).record_delivery("x", number, plan, str(date.today()))
        if self.days[number] not in self.given:
            self.given[self.days[number]], self.approval = (number, plan), None

    @precondition(lambda self: self.given)
    @rule(caller=callers)
    def withdraw(self, caller):
        getattr(self.clinic, caller).withdraw_delivery("x", *self.given.popitem()[1], "a slip")

    @invariant()
    def the_history_tells_all_that_left(self):
        details = self.clinic.b.get_case("x")
        attempts = [each for each in details.events if each.kind in ("sent", "exported", "failed", "refused")]
        assert [(each.plan_uid, each.caller) for each in details.events if each.plan_left] == self.left
        assert len(attempts) == self.attempts
        assert {(each.fraction, each.delivered) for each in details.fractions if each.delivered} == {
            *self.given.values()
        }
        assert [(each.fraction, each.approved) for each in details.fractions if each.approved] == (
            [self.approval] if self.approval else []
        )
        assert not details.hold

    def teardown(self):
        """Whatever came last, the gate is asked after it."""
        if self.days:
            self.leave("a", 1, None, "download", "passes")


def test_a_plan_leaves_if_and_only_if_the_rule_holds_and_the_history_tells(
    tmp_path_factory, planned_patient, monkeypatch
):
    seen = Counter()
    with receiving() as receiver:

        def days():
            clinic = Clinic(tmp_path_factory.mktemp("days") / "store", planned_patient, receiver)
            clinic.simulate_monte_carlo(monkeypatch)
            return Days(clinic, seen)

        limits = settings(
            max_examples=8,
            stateful_step_count=20,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        run_state_machine_as_test(days, settings=limits)
    assert min(seen[each] for each in ("left", "failed", "refused", "phase", "adapt")) >= 1, seen
