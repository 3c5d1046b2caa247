"""The RPCs: each turns a message into a call of the workflow, and its answer into a message."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from google.protobuf import any_pb2
from google.rpc import code_pb2, error_details_pb2, status_pb2
from grpc import ServicerContext as Context
from grpc_status import rpc_status

from reopt.errors import InputError
from reopt_service.contract.errors import NoPlan, code_of, kind_of, message_of
from reopt_service.contract.requests import DailyImage, Day, NewCase, QaRequest, Replan, SecondImage, Transfer
from reopt_service.dispatch.dispatcher import AdmittedCall, Dispatcher, IncomingCall, Priority
from reopt_service.rpc import convert, reopt_pb2_grpc
from reopt_service.rpc import reopt_pb2 as pb
from reopt_service.rpc.convert import enum_word, to_wire
from reopt_service.rpc.uploads import upload
from reopt_service.workflow.cases import page_of
from reopt_service.workflow.workflow import Workflow

MAX_ERROR_BYTES = 1500  # a status travels in headers, which clients cap at 8 KiB
KNOWN_TO_ALL = ("approved", "sent", "delivered", "withdrawn")  # some clients fail on other kinds of event


class Servicer(reopt_pb2_grpc.ReoptServiceServicer):
    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher

    def CreateCase(self, parts: Iterator[pb.CreateCaseRequest], context: Context) -> pb.CreateCaseResponse:
        with self._receiving("CreateCase", "planning", True, context) as admitted:
            asked, files = upload(parts, admitted)
            request = NewCase(
                case_id=asked.case_id,
                files=files(),
                protocol=asked.protocol,
                protocol_toml=asked.protocol_toml,
                machine_toml=asked.machine_toml,
                roles=dict(sorted(asked.roles.items())),
                series=asked.series,
                structure_set=asked.structure_set,
                beams_from=asked.beams_from,
                keep_segments=asked.keep_segments,
                solver=_solver(asked.solver),
                request_id=asked.request_id,
            )
            self.dispatcher.metrics.observe("CreateCase", result := admitted.turn().create_case(request))
            return pb.CreateCaseResponse(result=to_wire(pb.Result, result))

    def Replan(self, parts: Iterator[pb.ReplanRequest], context: Context) -> pb.ReplanResponse:
        with self._receiving("Replan", "planning", True, context) as admitted:
            asked, files = upload(parts, admitted)
            self.dispatcher.workflow.store.case(asked.case_id)  # refused before its image is sent
            stated: dict[str, Any] = {field.name: value for field, value in asked.ListFields()}
            stated |= {
                "case_id": asked.case_id,
                "contour_files": convert.joined(asked.contour_files),
                "roles": dict(sorted(asked.roles.items())),
            }
            request = Replan(files=files(), **stated)
            self.dispatcher.metrics.observe("Replan", result := admitted.turn().replan(request))
            return pb.ReplanResponse(result=to_wire(pb.Result, result))

    def RegisterImage(
        self, parts: Iterator[pb.RegisterImageRequest], context: Context
    ) -> pb.RegisterImageResponse:
        with self._receiving("RegisterImage", "couch", True, context) as admitted:
            asked, files = upload(parts, admitted)
            self.dispatcher.workflow.store.case(asked.case_id)  # refused before its image is sent
            request = DailyImage(
                case_id=asked.case_id,
                files=files(),
                series=asked.series,
                request_id=asked.request_id,
            )
            found = admitted.turn().register_image(request)
            self.dispatcher.metrics.registrations.labels(found.registration.method).inc()
            self.dispatcher.metrics.stages.labels("RegisterImage", "register").observe(
                found.registration.seconds
            )
            return pb.RegisterImageResponse(
                registration=to_wire(pb.Registration, found.registration),
                contours=convert.contours_to_wire(found.contours),
                rtstruct=found.rtstruct,
            )

    def ReOptimize(self, asked: pb.ReOptimizeRequest, context: Context) -> pb.ReOptimizeResponse:
        with self._serving("ReOptimize", "couch", True, context, asked.request_id) as (workflow, _):
            request = Day(
                case_id=asked.case_id,
                registration_id=asked.registration_id,
                contours=convert.contours_from_wire(asked.contours),
                contour_files=convert.joined(asked.contour_files),
                structure_set=asked.structure_set,
                roles=dict(sorted(asked.roles.items())),
                patient_id=asked.patient_id,
                frame_of_reference_uid=asked.frame_of_reference_uid,
                solver=_solver(asked.solver),
                cold=asked.cold,
                request_id=asked.request_id,
            )
            self.dispatcher.made("ReOptimize", result := workflow.reoptimize(request))
            return pb.ReOptimizeResponse(result=to_wire(pb.Result, result))

    def GetCase(self, asked: pb.GetCaseRequest, context: Context) -> pb.GetCaseResponse:
        with self._serving("GetCase", "immediate", False, context) as (workflow, _):
            details = page_of(workflow.get_case(asked.case_id), asked.page_size, asked.page_token)
            events = [each for each in details.events if asked.all_events or each.kind in KNOWN_TO_ALL]
            return to_wire(pb.GetCaseResponse, details.model_copy(update={"events": events}))

    def ListCases(self, asked: pb.ListCasesRequest, context: Context) -> pb.ListCasesResponse:
        with self._serving("ListCases", "immediate", False, context) as (workflow, _):
            return to_wire(
                pb.ListCasesResponse, workflow.list_cases(asked.page_size, asked.page_token, asked.search)
            )

    def LoadCase(self, asked: pb.LoadCaseRequest, context: Context) -> pb.LoadCaseResponse:
        with self._serving("LoadCase", "couch", True, context) as (workflow, _):
            return pb.LoadCaseResponse(memory_bytes=workflow.load_case(asked.case_id))

    def DeleteCase(self, asked: pb.DeleteCaseRequest, context: Context) -> pb.DeleteCaseResponse:
        with self._serving("DeleteCase", "immediate", True, context) as (workflow, _):
            workflow.delete_case(asked.case_id)
            return pb.DeleteCaseResponse()

    def GetFraction(self, asked: pb.GetFractionRequest, context: Context) -> pb.GetFractionResponse:
        with self._serving("GetFraction", "immediate", False, context) as (workflow, _):
            return pb.GetFractionResponse(
                result=to_wire(pb.Result, workflow.get_fraction(asked.case_id, asked.fraction))
            )

    def ExportFraction(
        self, asked: pb.ExportFractionRequest, context: Context
    ) -> Iterator[pb.ExportFractionResponse]:
        # The gate may have to run Monte Carlo.
        priority: Priority = "couch" if asked.approved else "reading"
        with self._serving("ExportFraction", priority, False, context) as (workflow, _):
            files = workflow.export_fraction(
                asked.case_id,
                asked.fraction,
                list(asked.names),
                _plan(asked.plan) or "adapted",
                asked.approved,
            )
        return (pb.ExportFractionResponse(chunk=chunk) for chunk in convert.chunks(files))

    def ExportApprovedPlan(
        self, asked: pb.ExportApprovedPlanRequest, context: Context
    ) -> Iterator[pb.ExportApprovedPlanResponse]:
        with self._serving("ExportApprovedPlan", "couch", False, context) as (workflow, _):
            found = workflow.export_approved_plan(
                asked.case_id,
                asked.fraction,
                asked.plan_uid,
                list(asked.names),
                _plan(asked.plan),
                asked.sending_to,
            )
        yield pb.ExportApprovedPlanResponse(event=to_wire(pb.Event, found.event))
        yield from (pb.ExportApprovedPlanResponse(chunk=chunk) for chunk in convert.chunks(found.files))

    def RerunFraction(self, asked: pb.RerunFractionRequest, context: Context) -> pb.RerunFractionResponse:
        with self._serving("RerunFraction", "planning", True, context) as (workflow, _):
            return pb.RerunFractionResponse(
                result=to_wire(pb.Result, workflow.rerun_fraction(asked.case_id, asked.fraction))
            )

    def VerifyFraction(self, asked: pb.VerifyFractionRequest, context: Context) -> pb.VerifyFractionResponse:
        with self._serving("VerifyFraction", "planning", True, context) as (workflow, _):
            found = workflow.verify_fraction(asked.case_id, asked.fraction, _plan(asked.plan) or "adapted")
            self.dispatcher.metrics.verified(found)
            return pb.VerifyFractionResponse(verification=to_wire(pb.Verification, found))

    def VerifyPosition(
        self, parts: Iterator[pb.VerifyPositionRequest], context: Context
    ) -> pb.VerifyPositionResponse:
        with self._receiving("VerifyPosition", "couch", True, context) as admitted:
            asked, files = upload(parts, admitted)
            self.dispatcher.workflow.store.case(asked.case_id)  # refused before its image is sent
            request = SecondImage(
                case_id=asked.case_id,
                fraction=asked.fraction,
                files=files(),
                series=asked.series,
                plan_uid=asked.plan_uid,
            )
            return pb.VerifyPositionResponse(
                check=to_wire(pb.PositionCheck, admitted.turn().verify_position(request))
            )

    def QaFraction(self, asked: pb.QaFractionRequest, context: Context) -> pb.QaFractionResponse:
        with self._serving("QaFraction", "planning", False, context) as (workflow, _):
            stated = {field.name: value for field, value in asked.ListFields()}
            request = QaRequest(
                case_id=asked.case_id,
                fraction=asked.fraction,
                plan=_plan(asked.plan) or "adapted",
                measured=convert.joined(asked.measured),
                **{name: stated.get(name) for name in QaRequest.NUMBERS},
            )
            found = workflow.qa_fraction(request)
            return pb.QaFractionResponse(qa=to_wire(pb.Qa, found.qa), files=convert.chunks(found.files))

    def ApproveFraction(
        self, asked: pb.ApproveFractionRequest, context: Context
    ) -> pb.ApproveFractionResponse:
        with self._serving("ApproveFraction", "immediate", True, context) as (workflow, _):
            seen = asked.findings_seen if asked.HasField("findings_seen") else None
            event = workflow.approve_fraction(
                asked.case_id, asked.fraction, _plan(asked.plan), asked.acknowledge, seen, asked.refuse_unseen
            )
            return pb.ApproveFractionResponse(event=to_wire(pb.Event, event))

    def SendFraction(self, asked: pb.SendFractionRequest, context: Context) -> pb.SendFractionResponse:
        with self._serving("SendFraction", "couch", True, context) as (workflow, _):
            told = asked.transfer
            transfer = Transfer(
                list(told.arrived), told.failure, told.unanswered, list(told.warnings), told.commitment
            )
            event = workflow.send_fraction(
                asked.case_id, asked.fraction, asked.sent_to, asked.sent_uid, asked.plan_uid, transfer
            )
            return pb.SendFractionResponse(event=to_wire(pb.Event, event))

    def RecordDelivery(self, asked: pb.RecordDeliveryRequest, context: Context) -> pb.RecordDeliveryResponse:
        with self._serving("RecordDelivery", "immediate", True, context) as (workflow, _):
            count = workflow.record_delivery(
                asked.case_id, asked.fraction, _plan(asked.plan), asked.date, asked.reason
            )
            return pb.RecordDeliveryResponse(fractions_delivered=count)

    def WithdrawDelivery(
        self, asked: pb.WithdrawDeliveryRequest, context: Context
    ) -> pb.WithdrawDeliveryResponse:
        with self._serving("WithdrawDelivery", "immediate", True, context) as (workflow, _):
            count = workflow.withdraw_delivery(
                asked.case_id, asked.fraction, _plan(asked.plan), asked.reason, asked.date
            )
            return pb.WithdrawDeliveryResponse(fractions_delivered=count)

    def GetCourse(self, asked: pb.GetCourseRequest, context: Context) -> pb.GetCourseResponse:
        with self._serving("GetCourse", "long reading", False, context) as (workflow, _):
            return to_wire(pb.GetCourseResponse, workflow.get_course(asked.case_id))

    def GetProgress(self, asked: pb.GetProgressRequest, context: Context) -> pb.GetProgressResponse:
        with self._serving("GetProgress", "immediate", False, context) as (_, call):
            return pb.GetProgressResponse(stage=self.dispatcher.stage_of(asked.request_id, call.caller))

    def CheckStore(self, asked: pb.CheckStoreRequest, context: Context) -> pb.CheckStoreResponse:
        with self._serving("CheckStore", "planning", bool(asked.accept), context) as (workflow, _):
            return to_wire(pb.CheckStoreResponse, workflow.check_store(asked.accept))

    @contextmanager
    def _serving(
        self, name: str, priority: Priority, writes: bool, context: Context, request_id: str = ""
    ) -> Iterator[tuple[Workflow, IncomingCall]]:
        with self._receiving(name, priority, writes, context, request_id) as admitted:
            yield admitted.turn(), admitted.call

    @contextmanager
    def _receiving(
        self, name: str, priority: Priority, writes: bool, context: Context, request_id: str = ""
    ) -> Iterator[AdmittedCall]:
        call = IncomingCall(
            name,
            priority,
            writes,
            token=str(dict(context.invocation_metadata()).get("authorization", "")).removeprefix("Bearer "),
            certificate_names=tuple(
                each.decode(errors="replace") for each in context.auth_context().get("x509_common_name", ())
            ),
            seconds_left=math.inf if (left := context.time_remaining()) is None else left,
            is_waiting=context.is_active,
            request_id=request_id,
        )
        try:
            with self.dispatcher.receiving(call) as admitted:
                yield admitted
        except Exception as error:
            context.abort_with_status(rpc_status.to_status(_status(error)))


def _plan(number: int) -> Any:
    return enum_word(pb.Choice.DESCRIPTOR, number)


def _solver(number: int) -> Any:
    if number == pb.SOLVER_SMOOTH:
        raise InputError("SOLVER_SMOOTH cannot be asked for. The protocol's model decides where it is used.")
    return enum_word(pb.Solver.DESCRIPTOR, number) or "interior"


def _status(error: Exception) -> status_pb2.Status:
    kind = kind_of(error)
    details: list[Any] = [
        error_details_pb2.ErrorInfo(
            reason=convert.reason_of(kind) if kind else "INTERNAL", domain=convert.DOMAIN
        )
    ]
    if isinstance(error, NoPlan) and error.scheduled:
        missed_first = sorted(error.scheduled.goals, key=lambda goal: goal.met)[:25]
        details.append(
            to_wire(pb.Score, error.scheduled.model_copy(update={"dvhs": [], "goals": missed_first}))
        )
    packed = [any_pb2.Any() for _ in details]
    for box, detail in zip(packed, details, strict=True):
        box.Pack(detail)
    text = message_of(error).encode(errors="replace")
    text = text if len(text) <= MAX_ERROR_BYTES else text[: MAX_ERROR_BYTES - 300] + b" ... " + text[-290:]
    return status_pb2.Status(
        code=code_pb2.Code.Value(code_of(error)), message=text.decode(errors="ignore"), details=packed
    )
