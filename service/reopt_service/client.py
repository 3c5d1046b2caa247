"""A typed client of a running server. It raises the errors that a local store would."""

import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self, get_args

import grpc
from google.rpc import error_details_pb2
from grpc_status import rpc_status

from reopt.errors import InputError
from reopt.formats.sources import Source
from reopt_service.contract.errors import CODES, NoPlan, OutOfTime, ServiceError, Unavailable
from reopt_service.contract.requests import (
    DailyImage,
    Day,
    Exported,
    NewCase,
    QaFiles,
    QaRequest,
    Registered,
    Replan,
    SecondImage,
    Transfer,
)
from reopt_service.contract.results import (
    CaseDetails,
    CasePage,
    Choice,
    Course,
    Event,
    PositionCheck,
    Qa,
    Registration,
    Result,
    Score,
    StoreCheck,
    Verification,
)
from reopt_service.rpc import convert, reopt_pb2_grpc
from reopt_service.rpc import reopt_pb2 as pb
from reopt_service.rpc.convert import enum_name, from_wire

__all__ = ["Client", "DailyImage", "Day", "NewCase", "Replan", "SecondImage", "Source"]


class Client:
    """Giving `ca`, `certificate` or `tls` turns TLS on; the first two, and `key`, are PEM."""

    def __init__(
        self,
        address: str,
        *,
        token: str = "",
        tls: bool = False,
        ca: bytes | None = None,
        certificate: bytes | None = None,
        key: bytes | None = None,
        timeout_seconds: float = 600,
        on_stage: Callable[[str], None] | None = None,
    ) -> None:
        self.address, self.timeout_seconds, self._on_stage = address, timeout_seconds, on_stage
        options = [
            ("grpc.max_receive_message_length", convert.MAX_MESSAGE_BYTES),
            ("grpc.enable_http_proxy", 0),
        ]
        if bool(certificate) != bool(key) or not (token.isascii() and token.isprintable()):
            raise InputError("A client certificate comes with its key, and a token is printable ASCII.")
        if tls or ca or certificate:
            self._channel = grpc.secure_channel(
                address, grpc.ssl_channel_credentials(ca, key, certificate), options
            )
        else:
            self._channel = grpc.insecure_channel(address, options)
        self._stub = reopt_pb2_grpc.ReoptServiceStub(self._channel)
        self._metadata = [("authorization", f"Bearer {token}")] if token else []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._channel.close()

    def create_case(self, request: NewCase) -> Result:
        asked: dict[str, Any] = vars(request) | {
            "solver": enum_name("solver", request.solver),
            "request_id": request.request_id or uuid.uuid4().hex,
        }
        settings = pb.CaseSettings(**{name: value for name, value in asked.items() if name != "files"})
        parts = _upload(pb.CreateCaseRequest, settings, request.files)
        return from_wire(Result, self._call(self._stub.CreateCase, parts, settings.request_id).result)

    def replan(self, request: Replan) -> Result:
        asked: dict[str, Any] = vars(request) | {
            "contour_files": convert.chunks(request.contour_files),
            "request_id": request.request_id or uuid.uuid4().hex,
        }
        settings = pb.ReplanSettings(**{name: value for name, value in asked.items() if name != "files"})
        parts = _upload(pb.ReplanRequest, settings, request.files)
        return from_wire(Result, self._call(self._stub.Replan, parts, settings.request_id).result)

    def register_image(self, request: DailyImage) -> Registered:
        settings = pb.ImageSettings(
            case_id=request.case_id, series=request.series, request_id=request.request_id or uuid.uuid4().hex
        )
        answer = self._call(
            self._stub.RegisterImage,
            _upload(pb.RegisterImageRequest, settings, request.files),
            settings.request_id,
        )
        return Registered(
            from_wire(Registration, answer.registration),
            convert.contours_from_wire(answer.contours),
            answer.rtstruct,
        )

    def reoptimize(self, request: Day) -> Result:
        registration_id = request.registration_id
        if image := request.image:
            image = replace(
                image, request_id=image.request_id or (request.request_id and f"{request.request_id}/image")
            )
            registration_id = self.register_image(image).registration.registration_id
        message = pb.ReOptimizeRequest(
            case_id=request.case_id,
            registration_id=registration_id,
            contours=convert.contours_to_wire(request.contours),
            contour_files=convert.chunks(request.contour_files),
            structure_set=request.structure_set,
            roles=request.roles,
            patient_id=request.patient_id,
            frame_of_reference_uid=request.frame_of_reference_uid,
            solver=enum_name("solver", request.solver),
            cold=request.cold,
            request_id=request.request_id or (uuid.uuid4().hex if self._on_stage else ""),
        )
        if message.ByteSize() > convert.MAX_MESSAGE_BYTES:
            raise InputError(
                f"Today's contours are past the limit of {convert.MAX_MESSAGE_BYTES >> 20} MiB. "
                "Send the structure set alone."
            )
        return from_wire(Result, self._call(self._stub.ReOptimize, message, message.request_id).result)

    def get_case(self, case_id: str) -> CaseDetails:
        return from_wire(
            CaseDetails, self._call(self._stub.GetCase, pb.GetCaseRequest(case_id=case_id, all_events=True))
        )

    def list_cases(self, page_size: int = 0, page_token: str = "", search: str = "") -> CasePage:
        return from_wire(
            CasePage,
            self._call(
                self._stub.ListCases,
                pb.ListCasesRequest(page_size=page_size, page_token=page_token, search=search),
            ),
        )

    def load_case(self, case_id: str) -> int:
        return int(self._call(self._stub.LoadCase, pb.LoadCaseRequest(case_id=case_id)).memory_bytes)

    def delete_case(self, case_id: str) -> None:
        self._call(self._stub.DeleteCase, pb.DeleteCaseRequest(case_id=case_id))

    def get_fraction(self, case_id: str, fraction: int) -> Result:
        return from_wire(
            Result,
            self._call(
                self._stub.GetFraction, pb.GetFractionRequest(case_id=case_id, fraction=fraction)
            ).result,
        )

    def export_fraction(
        self,
        case_id: str,
        fraction: int,
        names: Sequence[str] = (),
        plan: Choice = "adapted",
        approved: bool = False,
    ) -> list[Source]:
        message = pb.ExportFractionRequest(**_named(case_id, fraction, plan), names=names, approved=approved)
        with self._errors():
            return convert.joined(
                part.chunk
                for part in self._stub.ExportFraction(message, self.timeout_seconds, self._metadata)
            )

    def export_approved_plan(
        self,
        case_id: str,
        fraction: int,
        plan_uid: str = "",
        names: Sequence[str] = (),
        plan: Choice | None = None,
        sending_to: str = "",
    ) -> Exported:
        named = _named(case_id, fraction, plan) if plan else {"case_id": case_id, "fraction": fraction}
        message = pb.ExportApprovedPlanRequest(**named, plan_uid=plan_uid, names=names, sending_to=sending_to)
        with self._errors():
            parts = self._stub.ExportApprovedPlan(message, self.timeout_seconds, self._metadata)
            return Exported(from_wire(Event, next(parts).event), convert.joined(part.chunk for part in parts))

    def rerun_fraction(self, case_id: str, fraction: int) -> Result:
        return from_wire(
            Result,
            self._call(
                self._stub.RerunFraction, pb.RerunFractionRequest(case_id=case_id, fraction=fraction)
            ).result,
        )

    def verify_fraction(self, case_id: str, fraction: int, plan: Choice = "adapted") -> Verification:
        message = pb.VerifyFractionRequest(**_named(case_id, fraction, plan))
        return from_wire(Verification, self._call(self._stub.VerifyFraction, message).verification)

    def verify_position(self, request: SecondImage) -> PositionCheck:
        settings = pb.PositionSettings(
            case_id=request.case_id,
            fraction=request.fraction,
            series=request.series,
            plan_uid=request.plan_uid,
            request_id=uuid.uuid4().hex,
        )
        parts = _upload(pb.VerifyPositionRequest, settings, request.files)
        return from_wire(
            PositionCheck, self._call(self._stub.VerifyPosition, parts, settings.request_id).check
        )

    def qa_fraction(self, request: QaRequest) -> QaFiles:
        message = pb.QaFractionRequest(
            **_named(request.case_id, request.fraction, request.plan),
            **{name: getattr(request, name) for name in request.NUMBERS},
            measured=convert.chunks(request.measured),
        )
        answer = self._call(self._stub.QaFraction, message)
        return QaFiles(from_wire(Qa, answer.qa), convert.joined(answer.files))

    def approve_fraction(
        self,
        case_id: str,
        fraction: int,
        plan: Choice,
        acknowledge: bool = False,
        findings_seen: int | None = None,
        refuse_unseen: bool = False,
    ) -> Event:
        message = pb.ApproveFractionRequest(
            **_named(case_id, fraction, plan),
            acknowledge=acknowledge,
            findings_seen=findings_seen,
            refuse_unseen=refuse_unseen,
        )
        return from_wire(Event, self._call(self._stub.ApproveFraction, message).event)

    def send_fraction(
        self,
        case_id: str,
        fraction: int,
        sent_to: str = "",
        sent_uid: str = "",
        plan_uid: str = "",
        transfer: Transfer | None = None,
    ) -> Event:
        message = pb.SendFractionRequest(
            case_id=case_id,
            fraction=fraction,
            sent_to=sent_to,
            sent_uid=sent_uid,
            plan_uid=plan_uid,
            transfer=pb.Transfer(**vars(transfer)) if transfer else None,
        )
        return from_wire(Event, self._call(self._stub.SendFraction, message).event)

    def record_delivery(
        self, case_id: str, fraction: int, plan: Choice, date: str = "", reason: str = ""
    ) -> int:
        message = pb.RecordDeliveryRequest(**_named(case_id, fraction, plan), date=date, reason=reason)
        return int(self._call(self._stub.RecordDelivery, message).fractions_delivered)

    def withdraw_delivery(
        self, case_id: str, fraction: int, plan: Choice, reason: str, date: str = ""
    ) -> int:
        message = pb.WithdrawDeliveryRequest(**_named(case_id, fraction, plan), reason=reason, date=date)
        return int(self._call(self._stub.WithdrawDelivery, message).fractions_delivered)

    def get_course(self, case_id: str) -> Course:
        return from_wire(Course, self._call(self._stub.GetCourse, pb.GetCourseRequest(case_id=case_id)))

    def check_store(self, accept: str = "") -> StoreCheck:
        return from_wire(StoreCheck, self._call(self._stub.CheckStore, pb.CheckStoreRequest(accept=accept)))

    def _call(self, method: Any, message: Any, request_id: str = "") -> Any:
        with self._errors():
            call = method.future(message, self.timeout_seconds, self._metadata)
            try:
                while self._on_stage and request_id and not _ends_within(call, 0.25):
                    self._report(request_id, self._on_stage)
                return call.result()
            finally:
                call.cancel()

    def _report(self, request_id: str, on_stage: Callable[[str], None]) -> None:
        try:
            if stage := self._stub.GetProgress(
                pb.GetProgressRequest(request_id=request_id), 1, self._metadata
            ).stage:
                on_stage(stage)
        except grpc.RpcError:  # the call itself will say what is wrong
            pass

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            raise _error_from(error, self.address) from None


def _named(case_id: str, fraction: int, plan: Choice) -> dict[str, Any]:
    if plan not in get_args(Choice):
        raise InputError(f"`plan` is 'adapted' or 'scheduled', not {plan!r}.")
    return {"case_id": case_id, "fraction": fraction, "plan": enum_name("choice", plan)}


def _ends_within(call: Any, seconds: float) -> bool:
    try:
        call.exception(seconds)
    except grpc.FutureTimeoutError:
        return False
    return True


def _upload(kind: Any, settings: Any, files: Sequence[Source]) -> Iterator[Any]:
    return itertools.chain([kind(settings=settings)], (kind(chunk=chunk) for chunk in convert.chunks(files)))


def _error_from(error: Any, address: str) -> Exception:
    status, info, score = rpc_status.from_call(error), error_details_pb2.ErrorInfo(), pb.Score()
    details = status.details if status else []
    if any(detail.Unpack(info) for detail in details):
        kind = next((kind for kind in CODES if convert.reason_of(kind) == info.reason), ServiceError)
        if issubclass(kind, NoPlan):
            return kind(
                error.details(), from_wire(Score, score) if any(d.Unpack(score) for d in details) else None
            )
        return kind(error.details())
    if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
        return OutOfTime(f"The server at {address} did not answer in time.")
    if error.code() == grpc.StatusCode.UNAVAILABLE:
        return Unavailable(
            f"No server answers at {address}. Check that `reopt serve` runs there, "
            f"and the TLS settings. ({error.details()})"
        )
    return ServiceError(f"{error.code().name}: {error.details()}")
