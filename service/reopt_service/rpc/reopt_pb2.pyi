from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Status(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STATUS_UNSPECIFIED: _ClassVar[Status]
    STATUS_MET: _ClassVar[Status]
    STATUS_RELAXED: _ClassVar[Status]

class Choice(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    CHOICE_UNSPECIFIED: _ClassVar[Choice]
    CHOICE_ADAPTED: _ClassVar[Choice]
    CHOICE_SCHEDULED: _ClassVar[Choice]
    CHOICE_NEITHER: _ClassVar[Choice]

class Solver(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SOLVER_UNSPECIFIED: _ClassVar[Solver]
    SOLVER_INTERIOR: _ClassVar[Solver]
    SOLVER_HIGHS: _ClassVar[Solver]
    SOLVER_SMOOTH: _ClassVar[Solver]
STATUS_UNSPECIFIED: Status
STATUS_MET: Status
STATUS_RELAXED: Status
CHOICE_UNSPECIFIED: Choice
CHOICE_ADAPTED: Choice
CHOICE_SCHEDULED: Choice
CHOICE_NEITHER: Choice
SOLVER_UNSPECIFIED: Solver
SOLVER_INTERIOR: Solver
SOLVER_HIGHS: Solver
SOLVER_SMOOTH: Solver

class Chunk(_message.Message):
    __slots__ = ("name", "content")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CONTENT_FIELD_NUMBER: _ClassVar[int]
    name: str
    content: bytes
    def __init__(self, name: _Optional[str] = ..., content: _Optional[bytes] = ...) -> None: ...

class Contours(_message.Message):
    __slots__ = ("polygons",)
    POLYGONS_FIELD_NUMBER: _ClassVar[int]
    polygons: _containers.RepeatedCompositeFieldContainer[Polygon]
    def __init__(self, polygons: _Optional[_Iterable[_Union[Polygon, _Mapping]]] = ...) -> None: ...

class Polygon(_message.Message):
    __slots__ = ("points_mm",)
    POINTS_MM_FIELD_NUMBER: _ClassVar[int]
    points_mm: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, points_mm: _Optional[_Iterable[float]] = ...) -> None: ...

class CaseSettings(_message.Message):
    __slots__ = ("case_id", "protocol", "protocol_toml", "machine_toml", "roles", "series", "structure_set", "beams_from", "keep_segments", "solver", "request_id")
    class RolesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_TOML_FIELD_NUMBER: _ClassVar[int]
    MACHINE_TOML_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    SERIES_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_SET_FIELD_NUMBER: _ClassVar[int]
    BEAMS_FROM_FIELD_NUMBER: _ClassVar[int]
    KEEP_SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    SOLVER_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    protocol: str
    protocol_toml: str
    machine_toml: str
    roles: _containers.ScalarMap[str, str]
    series: str
    structure_set: str
    beams_from: str
    keep_segments: bool
    solver: Solver
    request_id: str
    def __init__(self, case_id: _Optional[str] = ..., protocol: _Optional[str] = ..., protocol_toml: _Optional[str] = ..., machine_toml: _Optional[str] = ..., roles: _Optional[_Mapping[str, str]] = ..., series: _Optional[str] = ..., structure_set: _Optional[str] = ..., beams_from: _Optional[str] = ..., keep_segments: _Optional[bool] = ..., solver: _Optional[_Union[Solver, str]] = ..., request_id: _Optional[str] = ...) -> None: ...

class CreateCaseRequest(_message.Message):
    __slots__ = ("settings", "chunk")
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    settings: CaseSettings
    chunk: Chunk
    def __init__(self, settings: _Optional[_Union[CaseSettings, _Mapping]] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class CreateCaseResponse(_message.Message):
    __slots__ = ("result",)
    RESULT_FIELD_NUMBER: _ClassVar[int]
    result: Result
    def __init__(self, result: _Optional[_Union[Result, _Mapping]] = ...) -> None: ...

class ReplanSettings(_message.Message):
    __slots__ = ("case_id", "protocol", "protocol_toml", "machine_toml", "model", "beams", "series", "contour_files", "structure_set", "roles", "from_result", "fractions", "request_id")
    class RolesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_TOML_FIELD_NUMBER: _ClassVar[int]
    MACHINE_TOML_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    BEAMS_FIELD_NUMBER: _ClassVar[int]
    SERIES_FIELD_NUMBER: _ClassVar[int]
    CONTOUR_FILES_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_SET_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    FROM_RESULT_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    protocol: str
    protocol_toml: str
    machine_toml: str
    model: str
    beams: str
    series: str
    contour_files: _containers.RepeatedCompositeFieldContainer[Chunk]
    structure_set: str
    roles: _containers.ScalarMap[str, str]
    from_result: int
    fractions: int
    request_id: str
    def __init__(self, case_id: _Optional[str] = ..., protocol: _Optional[str] = ..., protocol_toml: _Optional[str] = ..., machine_toml: _Optional[str] = ..., model: _Optional[str] = ..., beams: _Optional[str] = ..., series: _Optional[str] = ..., contour_files: _Optional[_Iterable[_Union[Chunk, _Mapping]]] = ..., structure_set: _Optional[str] = ..., roles: _Optional[_Mapping[str, str]] = ..., from_result: _Optional[int] = ..., fractions: _Optional[int] = ..., request_id: _Optional[str] = ...) -> None: ...

class ReplanRequest(_message.Message):
    __slots__ = ("settings", "chunk")
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    settings: ReplanSettings
    chunk: Chunk
    def __init__(self, settings: _Optional[_Union[ReplanSettings, _Mapping]] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class ReplanResponse(_message.Message):
    __slots__ = ("result",)
    RESULT_FIELD_NUMBER: _ClassVar[int]
    result: Result
    def __init__(self, result: _Optional[_Union[Result, _Mapping]] = ...) -> None: ...

class ImageSettings(_message.Message):
    __slots__ = ("case_id", "series", "request_id")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    SERIES_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    series: str
    request_id: str
    def __init__(self, case_id: _Optional[str] = ..., series: _Optional[str] = ..., request_id: _Optional[str] = ...) -> None: ...

class RegisterImageRequest(_message.Message):
    __slots__ = ("settings", "chunk")
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    settings: ImageSettings
    chunk: Chunk
    def __init__(self, settings: _Optional[_Union[ImageSettings, _Mapping]] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class RegisterImageResponse(_message.Message):
    __slots__ = ("registration", "contours", "rtstruct")
    class ContoursEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Contours
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Contours, _Mapping]] = ...) -> None: ...
    REGISTRATION_FIELD_NUMBER: _ClassVar[int]
    CONTOURS_FIELD_NUMBER: _ClassVar[int]
    RTSTRUCT_FIELD_NUMBER: _ClassVar[int]
    registration: Registration
    contours: _containers.MessageMap[str, Contours]
    rtstruct: bytes
    def __init__(self, registration: _Optional[_Union[Registration, _Mapping]] = ..., contours: _Optional[_Mapping[str, Contours]] = ..., rtstruct: _Optional[bytes] = ...) -> None: ...

class Finding(_message.Message):
    __slots__ = ("code", "severity", "structure", "text", "position_mm", "z_range_mm")
    CODE_FIELD_NUMBER: _ClassVar[int]
    SEVERITY_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    POSITION_MM_FIELD_NUMBER: _ClassVar[int]
    Z_RANGE_MM_FIELD_NUMBER: _ClassVar[int]
    code: str
    severity: str
    structure: str
    text: str
    position_mm: _containers.RepeatedScalarFieldContainer[float]
    z_range_mm: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, code: _Optional[str] = ..., severity: _Optional[str] = ..., structure: _Optional[str] = ..., text: _Optional[str] = ..., position_mm: _Optional[_Iterable[float]] = ..., z_range_mm: _Optional[_Iterable[float]] = ...) -> None: ...

class Registration(_message.Message):
    __slots__ = ("registration_id", "method", "density", "frame_of_reference_uid", "bone_correlation", "rotation_deg", "similarity_rigid", "similarity", "least_jacobian", "inconsistency_mm", "shading_hu", "volume_ratios", "warnings", "seconds", "couch_shift_mm", "series_uid", "findings", "density_sources", "image_dates", "image_digest", "phase")
    class VolumeRatiosEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    class ImageDatesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    REGISTRATION_ID_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    DENSITY_FIELD_NUMBER: _ClassVar[int]
    FRAME_OF_REFERENCE_UID_FIELD_NUMBER: _ClassVar[int]
    BONE_CORRELATION_FIELD_NUMBER: _ClassVar[int]
    ROTATION_DEG_FIELD_NUMBER: _ClassVar[int]
    SIMILARITY_RIGID_FIELD_NUMBER: _ClassVar[int]
    SIMILARITY_FIELD_NUMBER: _ClassVar[int]
    LEAST_JACOBIAN_FIELD_NUMBER: _ClassVar[int]
    INCONSISTENCY_MM_FIELD_NUMBER: _ClassVar[int]
    SHADING_HU_FIELD_NUMBER: _ClassVar[int]
    VOLUME_RATIOS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    COUCH_SHIFT_MM_FIELD_NUMBER: _ClassVar[int]
    SERIES_UID_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_FIELD_NUMBER: _ClassVar[int]
    DENSITY_SOURCES_FIELD_NUMBER: _ClassVar[int]
    IMAGE_DATES_FIELD_NUMBER: _ClassVar[int]
    IMAGE_DIGEST_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    registration_id: str
    method: str
    density: str
    frame_of_reference_uid: str
    bone_correlation: float
    rotation_deg: float
    similarity_rigid: float
    similarity: float
    least_jacobian: float
    inconsistency_mm: float
    shading_hu: float
    volume_ratios: _containers.ScalarMap[str, float]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    seconds: float
    couch_shift_mm: _containers.RepeatedScalarFieldContainer[float]
    series_uid: str
    findings: _containers.RepeatedCompositeFieldContainer[Finding]
    density_sources: str
    image_dates: _containers.ScalarMap[str, str]
    image_digest: str
    phase: int
    def __init__(self, registration_id: _Optional[str] = ..., method: _Optional[str] = ..., density: _Optional[str] = ..., frame_of_reference_uid: _Optional[str] = ..., bone_correlation: _Optional[float] = ..., rotation_deg: _Optional[float] = ..., similarity_rigid: _Optional[float] = ..., similarity: _Optional[float] = ..., least_jacobian: _Optional[float] = ..., inconsistency_mm: _Optional[float] = ..., shading_hu: _Optional[float] = ..., volume_ratios: _Optional[_Mapping[str, float]] = ..., warnings: _Optional[_Iterable[str]] = ..., seconds: _Optional[float] = ..., couch_shift_mm: _Optional[_Iterable[float]] = ..., series_uid: _Optional[str] = ..., findings: _Optional[_Iterable[_Union[Finding, _Mapping]]] = ..., density_sources: _Optional[str] = ..., image_dates: _Optional[_Mapping[str, str]] = ..., image_digest: _Optional[str] = ..., phase: _Optional[int] = ...) -> None: ...

class ReOptimizeRequest(_message.Message):
    __slots__ = ("case_id", "registration_id", "contours", "contour_files", "roles", "patient_id", "frame_of_reference_uid", "solver", "request_id", "structure_set", "cold")
    class ContoursEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Contours
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Contours, _Mapping]] = ...) -> None: ...
    class RolesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    REGISTRATION_ID_FIELD_NUMBER: _ClassVar[int]
    CONTOURS_FIELD_NUMBER: _ClassVar[int]
    CONTOUR_FILES_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    PATIENT_ID_FIELD_NUMBER: _ClassVar[int]
    FRAME_OF_REFERENCE_UID_FIELD_NUMBER: _ClassVar[int]
    SOLVER_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_SET_FIELD_NUMBER: _ClassVar[int]
    COLD_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    registration_id: str
    contours: _containers.MessageMap[str, Contours]
    contour_files: _containers.RepeatedCompositeFieldContainer[Chunk]
    roles: _containers.ScalarMap[str, str]
    patient_id: str
    frame_of_reference_uid: str
    solver: Solver
    request_id: str
    structure_set: str
    cold: bool
    def __init__(self, case_id: _Optional[str] = ..., registration_id: _Optional[str] = ..., contours: _Optional[_Mapping[str, Contours]] = ..., contour_files: _Optional[_Iterable[_Union[Chunk, _Mapping]]] = ..., roles: _Optional[_Mapping[str, str]] = ..., patient_id: _Optional[str] = ..., frame_of_reference_uid: _Optional[str] = ..., solver: _Optional[_Union[Solver, str]] = ..., request_id: _Optional[str] = ..., structure_set: _Optional[str] = ..., cold: _Optional[bool] = ...) -> None: ...

class ReOptimizeResponse(_message.Message):
    __slots__ = ("result",)
    RESULT_FIELD_NUMBER: _ClassVar[int]
    result: Result
    def __init__(self, result: _Optional[_Union[Result, _Mapping]] = ...) -> None: ...

class Result(_message.Message):
    __slots__ = ("format", "notice", "software_version", "case_id", "patient_id", "fraction", "protocol", "machine", "status", "recommended", "warnings", "frame_of_reference_uid", "isocenter_mm", "couch_shift_mm", "couch_rotation_deg", "density", "goals", "segments", "monitor_units", "indices", "scheduled", "optimum", "registration", "check_difference_percent", "seconds", "roles", "plan_uid", "dvhs", "beams", "prescription_gy", "fractions_planned", "findings", "density_sources", "depth_changes_mm", "volume_ratios", "reason", "delivery_seconds", "patient_name", "created_at", "edit_revision", "verifications", "scheduled_plan_uid", "complexity", "dose_engine", "phase", "position_checks")
    class SecondsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    class RolesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class VolumeRatiosEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    NOTICE_FIELD_NUMBER: _ClassVar[int]
    SOFTWARE_VERSION_FIELD_NUMBER: _ClassVar[int]
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    PATIENT_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    RECOMMENDED_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    FRAME_OF_REFERENCE_UID_FIELD_NUMBER: _ClassVar[int]
    ISOCENTER_MM_FIELD_NUMBER: _ClassVar[int]
    COUCH_SHIFT_MM_FIELD_NUMBER: _ClassVar[int]
    COUCH_ROTATION_DEG_FIELD_NUMBER: _ClassVar[int]
    DENSITY_FIELD_NUMBER: _ClassVar[int]
    GOALS_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    MONITOR_UNITS_FIELD_NUMBER: _ClassVar[int]
    INDICES_FIELD_NUMBER: _ClassVar[int]
    SCHEDULED_FIELD_NUMBER: _ClassVar[int]
    OPTIMUM_FIELD_NUMBER: _ClassVar[int]
    REGISTRATION_FIELD_NUMBER: _ClassVar[int]
    CHECK_DIFFERENCE_PERCENT_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    PLAN_UID_FIELD_NUMBER: _ClassVar[int]
    DVHS_FIELD_NUMBER: _ClassVar[int]
    BEAMS_FIELD_NUMBER: _ClassVar[int]
    PRESCRIPTION_GY_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_PLANNED_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_FIELD_NUMBER: _ClassVar[int]
    DENSITY_SOURCES_FIELD_NUMBER: _ClassVar[int]
    DEPTH_CHANGES_MM_FIELD_NUMBER: _ClassVar[int]
    VOLUME_RATIOS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    DELIVERY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    PATIENT_NAME_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    EDIT_REVISION_FIELD_NUMBER: _ClassVar[int]
    VERIFICATIONS_FIELD_NUMBER: _ClassVar[int]
    SCHEDULED_PLAN_UID_FIELD_NUMBER: _ClassVar[int]
    COMPLEXITY_FIELD_NUMBER: _ClassVar[int]
    DOSE_ENGINE_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    POSITION_CHECKS_FIELD_NUMBER: _ClassVar[int]
    format: int
    notice: str
    software_version: str
    case_id: str
    patient_id: str
    fraction: int
    protocol: str
    machine: str
    status: Status
    recommended: Choice
    warnings: _containers.RepeatedScalarFieldContainer[str]
    frame_of_reference_uid: str
    isocenter_mm: _containers.RepeatedScalarFieldContainer[float]
    couch_shift_mm: _containers.RepeatedScalarFieldContainer[float]
    couch_rotation_deg: _containers.RepeatedScalarFieldContainer[float]
    density: str
    goals: _containers.RepeatedCompositeFieldContainer[Goal]
    segments: int
    monitor_units: float
    indices: Indices
    scheduled: Score
    optimum: Optimum
    registration: Registration
    check_difference_percent: float
    seconds: _containers.ScalarMap[str, float]
    roles: _containers.ScalarMap[str, str]
    plan_uid: str
    dvhs: _containers.RepeatedCompositeFieldContainer[Dvh]
    beams: _containers.RepeatedCompositeFieldContainer[Beam]
    prescription_gy: float
    fractions_planned: int
    findings: _containers.RepeatedCompositeFieldContainer[Finding]
    density_sources: str
    depth_changes_mm: _containers.RepeatedScalarFieldContainer[float]
    volume_ratios: _containers.ScalarMap[str, float]
    reason: str
    delivery_seconds: float
    patient_name: str
    created_at: str
    edit_revision: int
    verifications: _containers.RepeatedCompositeFieldContainer[Verification]
    scheduled_plan_uid: str
    complexity: Complexity
    dose_engine: str
    phase: int
    position_checks: _containers.RepeatedCompositeFieldContainer[PositionCheck]
    def __init__(self, format: _Optional[int] = ..., notice: _Optional[str] = ..., software_version: _Optional[str] = ..., case_id: _Optional[str] = ..., patient_id: _Optional[str] = ..., fraction: _Optional[int] = ..., protocol: _Optional[str] = ..., machine: _Optional[str] = ..., status: _Optional[_Union[Status, str]] = ..., recommended: _Optional[_Union[Choice, str]] = ..., warnings: _Optional[_Iterable[str]] = ..., frame_of_reference_uid: _Optional[str] = ..., isocenter_mm: _Optional[_Iterable[float]] = ..., couch_shift_mm: _Optional[_Iterable[float]] = ..., couch_rotation_deg: _Optional[_Iterable[float]] = ..., density: _Optional[str] = ..., goals: _Optional[_Iterable[_Union[Goal, _Mapping]]] = ..., segments: _Optional[int] = ..., monitor_units: _Optional[float] = ..., indices: _Optional[_Union[Indices, _Mapping]] = ..., scheduled: _Optional[_Union[Score, _Mapping]] = ..., optimum: _Optional[_Union[Optimum, _Mapping]] = ..., registration: _Optional[_Union[Registration, _Mapping]] = ..., check_difference_percent: _Optional[float] = ..., seconds: _Optional[_Mapping[str, float]] = ..., roles: _Optional[_Mapping[str, str]] = ..., plan_uid: _Optional[str] = ..., dvhs: _Optional[_Iterable[_Union[Dvh, _Mapping]]] = ..., beams: _Optional[_Iterable[_Union[Beam, _Mapping]]] = ..., prescription_gy: _Optional[float] = ..., fractions_planned: _Optional[int] = ..., findings: _Optional[_Iterable[_Union[Finding, _Mapping]]] = ..., density_sources: _Optional[str] = ..., depth_changes_mm: _Optional[_Iterable[float]] = ..., volume_ratios: _Optional[_Mapping[str, float]] = ..., reason: _Optional[str] = ..., delivery_seconds: _Optional[float] = ..., patient_name: _Optional[str] = ..., created_at: _Optional[str] = ..., edit_revision: _Optional[int] = ..., verifications: _Optional[_Iterable[_Union[Verification, _Mapping]]] = ..., scheduled_plan_uid: _Optional[str] = ..., complexity: _Optional[_Union[Complexity, _Mapping]] = ..., dose_engine: _Optional[str] = ..., phase: _Optional[int] = ..., position_checks: _Optional[_Iterable[_Union[PositionCheck, _Mapping]]] = ...) -> None: ...

class Verification(_message.Message):
    __slots__ = ("format", "plan", "plan_uid", "passed", "verdict", "gamma_pass_percent", "uncertainty_percent", "histories", "seconds", "structures")
    class StructuresEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Compared
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Compared, _Mapping]] = ...) -> None: ...
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    PLAN_UID_FIELD_NUMBER: _ClassVar[int]
    PASSED_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    GAMMA_PASS_PERCENT_FIELD_NUMBER: _ClassVar[int]
    UNCERTAINTY_PERCENT_FIELD_NUMBER: _ClassVar[int]
    HISTORIES_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    STRUCTURES_FIELD_NUMBER: _ClassVar[int]
    format: int
    plan: Choice
    plan_uid: str
    passed: bool
    verdict: str
    gamma_pass_percent: float
    uncertainty_percent: float
    histories: int
    seconds: float
    structures: _containers.MessageMap[str, Compared]
    def __init__(self, format: _Optional[int] = ..., plan: _Optional[_Union[Choice, str]] = ..., plan_uid: _Optional[str] = ..., passed: _Optional[bool] = ..., verdict: _Optional[str] = ..., gamma_pass_percent: _Optional[float] = ..., uncertainty_percent: _Optional[float] = ..., histories: _Optional[int] = ..., seconds: _Optional[float] = ..., structures: _Optional[_Mapping[str, Compared]] = ...) -> None: ...

class Compared(_message.Message):
    __slots__ = ("mean_gy", "mean_ratio", "figure", "figure_gy", "figure_ratio")
    MEAN_GY_FIELD_NUMBER: _ClassVar[int]
    MEAN_RATIO_FIELD_NUMBER: _ClassVar[int]
    FIGURE_FIELD_NUMBER: _ClassVar[int]
    FIGURE_GY_FIELD_NUMBER: _ClassVar[int]
    FIGURE_RATIO_FIELD_NUMBER: _ClassVar[int]
    mean_gy: float
    mean_ratio: float
    figure: str
    figure_gy: float
    figure_ratio: float
    def __init__(self, mean_gy: _Optional[float] = ..., mean_ratio: _Optional[float] = ..., figure: _Optional[str] = ..., figure_gy: _Optional[float] = ..., figure_ratio: _Optional[float] = ...) -> None: ...

class Score(_message.Message):
    __slots__ = ("status", "goals", "segments", "monitor_units", "dvhs", "delivery_seconds", "complexity")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    GOALS_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    MONITOR_UNITS_FIELD_NUMBER: _ClassVar[int]
    DVHS_FIELD_NUMBER: _ClassVar[int]
    DELIVERY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    COMPLEXITY_FIELD_NUMBER: _ClassVar[int]
    status: Status
    goals: _containers.RepeatedCompositeFieldContainer[Goal]
    segments: int
    monitor_units: float
    dvhs: _containers.RepeatedCompositeFieldContainer[Dvh]
    delivery_seconds: float
    complexity: Complexity
    def __init__(self, status: _Optional[_Union[Status, str]] = ..., goals: _Optional[_Iterable[_Union[Goal, _Mapping]]] = ..., segments: _Optional[int] = ..., monitor_units: _Optional[float] = ..., dvhs: _Optional[_Iterable[_Union[Dvh, _Mapping]]] = ..., delivery_seconds: _Optional[float] = ..., complexity: _Optional[_Union[Complexity, _Mapping]] = ...) -> None: ...

class Complexity(_message.Message):
    __slots__ = ("mcs", "small_aperture_share", "mu_per_gy")
    MCS_FIELD_NUMBER: _ClassVar[int]
    SMALL_APERTURE_SHARE_FIELD_NUMBER: _ClassVar[int]
    MU_PER_GY_FIELD_NUMBER: _ClassVar[int]
    mcs: float
    small_aperture_share: float
    mu_per_gy: float
    def __init__(self, mcs: _Optional[float] = ..., small_aperture_share: _Optional[float] = ..., mu_per_gy: _Optional[float] = ...) -> None: ...

class Goal(_message.Message):
    __slots__ = ("structure", "goal", "value", "unit", "met", "shortfall", "priority", "mandatory", "limit_gy", "volume_percent", "acceptable_limit", "acceptable", "only_reported", "percent_of_gy")
    STRUCTURE_FIELD_NUMBER: _ClassVar[int]
    GOAL_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    UNIT_FIELD_NUMBER: _ClassVar[int]
    MET_FIELD_NUMBER: _ClassVar[int]
    SHORTFALL_FIELD_NUMBER: _ClassVar[int]
    PRIORITY_FIELD_NUMBER: _ClassVar[int]
    MANDATORY_FIELD_NUMBER: _ClassVar[int]
    LIMIT_GY_FIELD_NUMBER: _ClassVar[int]
    VOLUME_PERCENT_FIELD_NUMBER: _ClassVar[int]
    ACCEPTABLE_LIMIT_FIELD_NUMBER: _ClassVar[int]
    ACCEPTABLE_FIELD_NUMBER: _ClassVar[int]
    ONLY_REPORTED_FIELD_NUMBER: _ClassVar[int]
    PERCENT_OF_GY_FIELD_NUMBER: _ClassVar[int]
    structure: str
    goal: str
    value: float
    unit: str
    met: bool
    shortfall: float
    priority: int
    mandatory: bool
    limit_gy: float
    volume_percent: float
    acceptable_limit: float
    acceptable: bool
    only_reported: bool
    percent_of_gy: float
    def __init__(self, structure: _Optional[str] = ..., goal: _Optional[str] = ..., value: _Optional[float] = ..., unit: _Optional[str] = ..., met: _Optional[bool] = ..., shortfall: _Optional[float] = ..., priority: _Optional[int] = ..., mandatory: _Optional[bool] = ..., limit_gy: _Optional[float] = ..., volume_percent: _Optional[float] = ..., acceptable_limit: _Optional[float] = ..., acceptable: _Optional[bool] = ..., only_reported: _Optional[bool] = ..., percent_of_gy: _Optional[float] = ...) -> None: ...

class Dvh(_message.Message):
    __slots__ = ("structure", "volume_cc", "mean_gy", "dose_gy", "volume_percent")
    STRUCTURE_FIELD_NUMBER: _ClassVar[int]
    VOLUME_CC_FIELD_NUMBER: _ClassVar[int]
    MEAN_GY_FIELD_NUMBER: _ClassVar[int]
    DOSE_GY_FIELD_NUMBER: _ClassVar[int]
    VOLUME_PERCENT_FIELD_NUMBER: _ClassVar[int]
    structure: str
    volume_cc: float
    mean_gy: float
    dose_gy: _containers.RepeatedScalarFieldContainer[float]
    volume_percent: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, structure: _Optional[str] = ..., volume_cc: _Optional[float] = ..., mean_gy: _Optional[float] = ..., dose_gy: _Optional[_Iterable[float]] = ..., volume_percent: _Optional[_Iterable[float]] = ...) -> None: ...

class Indices(_message.Message):
    __slots__ = ("conformity", "homogeneity", "hot_spot_gy", "hottest_mm")
    CONFORMITY_FIELD_NUMBER: _ClassVar[int]
    HOMOGENEITY_FIELD_NUMBER: _ClassVar[int]
    HOT_SPOT_GY_FIELD_NUMBER: _ClassVar[int]
    HOTTEST_MM_FIELD_NUMBER: _ClassVar[int]
    conformity: float
    homogeneity: float
    hot_spot_gy: float
    hottest_mm: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, conformity: _Optional[float] = ..., homogeneity: _Optional[float] = ..., hot_spot_gy: _Optional[float] = ..., hottest_mm: _Optional[_Iterable[float]] = ...) -> None: ...

class Optimum(_message.Message):
    __slots__ = ("solver", "fell_back", "steps", "objective", "lower_bound", "shortfalls_percent", "impossible", "model", "method", "goals", "cold")
    class ShortfallsPercentEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    SOLVER_FIELD_NUMBER: _ClassVar[int]
    FELL_BACK_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    LOWER_BOUND_FIELD_NUMBER: _ClassVar[int]
    SHORTFALLS_PERCENT_FIELD_NUMBER: _ClassVar[int]
    IMPOSSIBLE_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    GOALS_FIELD_NUMBER: _ClassVar[int]
    COLD_FIELD_NUMBER: _ClassVar[int]
    solver: Solver
    fell_back: bool
    steps: int
    objective: float
    lower_bound: float
    shortfalls_percent: _containers.ScalarMap[str, float]
    impossible: bool
    model: str
    method: str
    goals: _containers.RepeatedCompositeFieldContainer[Goal]
    cold: bool
    def __init__(self, solver: _Optional[_Union[Solver, str]] = ..., fell_back: _Optional[bool] = ..., steps: _Optional[int] = ..., objective: _Optional[float] = ..., lower_bound: _Optional[float] = ..., shortfalls_percent: _Optional[_Mapping[str, float]] = ..., impossible: _Optional[bool] = ..., model: _Optional[str] = ..., method: _Optional[str] = ..., goals: _Optional[_Iterable[_Union[Goal, _Mapping]]] = ..., cold: _Optional[bool] = ...) -> None: ...

class Beam(_message.Message):
    __slots__ = ("gantry_deg", "collimator_deg", "couch_deg", "leaf_boundaries_mm", "segments", "fluence", "technique", "control_points", "sectors")
    GANTRY_DEG_FIELD_NUMBER: _ClassVar[int]
    COLLIMATOR_DEG_FIELD_NUMBER: _ClassVar[int]
    COUCH_DEG_FIELD_NUMBER: _ClassVar[int]
    LEAF_BOUNDARIES_MM_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    FLUENCE_FIELD_NUMBER: _ClassVar[int]
    TECHNIQUE_FIELD_NUMBER: _ClassVar[int]
    CONTROL_POINTS_FIELD_NUMBER: _ClassVar[int]
    SECTORS_FIELD_NUMBER: _ClassVar[int]
    gantry_deg: float
    collimator_deg: float
    couch_deg: float
    leaf_boundaries_mm: _containers.RepeatedScalarFieldContainer[float]
    segments: _containers.RepeatedCompositeFieldContainer[Segment]
    fluence: Fluence
    technique: str
    control_points: _containers.RepeatedCompositeFieldContainer[ControlPoint]
    sectors: _containers.RepeatedCompositeFieldContainer[Sector]
    def __init__(self, gantry_deg: _Optional[float] = ..., collimator_deg: _Optional[float] = ..., couch_deg: _Optional[float] = ..., leaf_boundaries_mm: _Optional[_Iterable[float]] = ..., segments: _Optional[_Iterable[_Union[Segment, _Mapping]]] = ..., fluence: _Optional[_Union[Fluence, _Mapping]] = ..., technique: _Optional[str] = ..., control_points: _Optional[_Iterable[_Union[ControlPoint, _Mapping]]] = ..., sectors: _Optional[_Iterable[_Union[Sector, _Mapping]]] = ...) -> None: ...

class ControlPoint(_message.Message):
    __slots__ = ("gantry_deg", "cumulative_mu", "jaws_mm", "x1_leaves_mm", "x2_leaves_mm")
    GANTRY_DEG_FIELD_NUMBER: _ClassVar[int]
    CUMULATIVE_MU_FIELD_NUMBER: _ClassVar[int]
    JAWS_MM_FIELD_NUMBER: _ClassVar[int]
    X1_LEAVES_MM_FIELD_NUMBER: _ClassVar[int]
    X2_LEAVES_MM_FIELD_NUMBER: _ClassVar[int]
    gantry_deg: float
    cumulative_mu: float
    jaws_mm: _containers.RepeatedScalarFieldContainer[float]
    x1_leaves_mm: _containers.RepeatedScalarFieldContainer[float]
    x2_leaves_mm: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, gantry_deg: _Optional[float] = ..., cumulative_mu: _Optional[float] = ..., jaws_mm: _Optional[_Iterable[float]] = ..., x1_leaves_mm: _Optional[_Iterable[float]] = ..., x2_leaves_mm: _Optional[_Iterable[float]] = ...) -> None: ...

class Sector(_message.Message):
    __slots__ = ("gantry_deg", "fluence")
    GANTRY_DEG_FIELD_NUMBER: _ClassVar[int]
    FLUENCE_FIELD_NUMBER: _ClassVar[int]
    gantry_deg: float
    fluence: Fluence
    def __init__(self, gantry_deg: _Optional[float] = ..., fluence: _Optional[_Union[Fluence, _Mapping]] = ...) -> None: ...

class Segment(_message.Message):
    __slots__ = ("monitor_units", "jaws_mm", "x1_leaves_mm", "x2_leaves_mm", "weight")
    MONITOR_UNITS_FIELD_NUMBER: _ClassVar[int]
    JAWS_MM_FIELD_NUMBER: _ClassVar[int]
    X1_LEAVES_MM_FIELD_NUMBER: _ClassVar[int]
    X2_LEAVES_MM_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    monitor_units: float
    jaws_mm: _containers.RepeatedScalarFieldContainer[float]
    x1_leaves_mm: _containers.RepeatedScalarFieldContainer[float]
    x2_leaves_mm: _containers.RepeatedScalarFieldContainer[float]
    weight: float
    def __init__(self, monitor_units: _Optional[float] = ..., jaws_mm: _Optional[_Iterable[float]] = ..., x1_leaves_mm: _Optional[_Iterable[float]] = ..., x2_leaves_mm: _Optional[_Iterable[float]] = ..., weight: _Optional[float] = ...) -> None: ...

class Fluence(_message.Message):
    __slots__ = ("x_edges_mm", "y_edges_mm", "optimal_mu", "delivered_mu")
    X_EDGES_MM_FIELD_NUMBER: _ClassVar[int]
    Y_EDGES_MM_FIELD_NUMBER: _ClassVar[int]
    OPTIMAL_MU_FIELD_NUMBER: _ClassVar[int]
    DELIVERED_MU_FIELD_NUMBER: _ClassVar[int]
    x_edges_mm: _containers.RepeatedScalarFieldContainer[float]
    y_edges_mm: _containers.RepeatedScalarFieldContainer[float]
    optimal_mu: _containers.RepeatedScalarFieldContainer[float]
    delivered_mu: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, x_edges_mm: _Optional[_Iterable[float]] = ..., y_edges_mm: _Optional[_Iterable[float]] = ..., optimal_mu: _Optional[_Iterable[float]] = ..., delivered_mu: _Optional[_Iterable[float]] = ...) -> None: ...

class CaseSummary(_message.Message):
    __slots__ = ("case_id", "patient_id", "protocol", "status", "created_at", "patient_name")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    PATIENT_ID_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    PATIENT_NAME_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    patient_id: str
    protocol: str
    status: Status
    created_at: str
    patient_name: str
    def __init__(self, case_id: _Optional[str] = ..., patient_id: _Optional[str] = ..., protocol: _Optional[str] = ..., status: _Optional[_Union[Status, str]] = ..., created_at: _Optional[str] = ..., patient_name: _Optional[str] = ...) -> None: ...

class FractionSummary(_message.Message):
    __slots__ = ("fraction", "status", "recommended", "delivered", "created_at", "caller", "monitor_units", "goals", "scheduled_goals", "warnings", "reviews", "day", "registration_id", "edit_revision", "approved", "sent", "segments", "scheduled_status", "scheduled_monitor_units", "scheduled_segments", "approved_uid", "obstacle", "refusal", "phase")
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    RECOMMENDED_FIELD_NUMBER: _ClassVar[int]
    DELIVERED_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    CALLER_FIELD_NUMBER: _ClassVar[int]
    MONITOR_UNITS_FIELD_NUMBER: _ClassVar[int]
    GOALS_FIELD_NUMBER: _ClassVar[int]
    SCHEDULED_GOALS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    REVIEWS_FIELD_NUMBER: _ClassVar[int]
    DAY_FIELD_NUMBER: _ClassVar[int]
    REGISTRATION_ID_FIELD_NUMBER: _ClassVar[int]
    EDIT_REVISION_FIELD_NUMBER: _ClassVar[int]
    APPROVED_FIELD_NUMBER: _ClassVar[int]
    SENT_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    SCHEDULED_STATUS_FIELD_NUMBER: _ClassVar[int]
    SCHEDULED_MONITOR_UNITS_FIELD_NUMBER: _ClassVar[int]
    SCHEDULED_SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    APPROVED_UID_FIELD_NUMBER: _ClassVar[int]
    OBSTACLE_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    fraction: int
    status: Status
    recommended: Choice
    delivered: Choice
    created_at: str
    caller: str
    monitor_units: float
    goals: _containers.RepeatedCompositeFieldContainer[Goal]
    scheduled_goals: _containers.RepeatedCompositeFieldContainer[Goal]
    warnings: int
    reviews: int
    day: int
    registration_id: str
    edit_revision: int
    approved: Choice
    sent: bool
    segments: int
    scheduled_status: Status
    scheduled_monitor_units: float
    scheduled_segments: int
    approved_uid: str
    obstacle: str
    refusal: str
    phase: int
    def __init__(self, fraction: _Optional[int] = ..., status: _Optional[_Union[Status, str]] = ..., recommended: _Optional[_Union[Choice, str]] = ..., delivered: _Optional[_Union[Choice, str]] = ..., created_at: _Optional[str] = ..., caller: _Optional[str] = ..., monitor_units: _Optional[float] = ..., goals: _Optional[_Iterable[_Union[Goal, _Mapping]]] = ..., scheduled_goals: _Optional[_Iterable[_Union[Goal, _Mapping]]] = ..., warnings: _Optional[int] = ..., reviews: _Optional[int] = ..., day: _Optional[int] = ..., registration_id: _Optional[str] = ..., edit_revision: _Optional[int] = ..., approved: _Optional[_Union[Choice, str]] = ..., sent: _Optional[bool] = ..., segments: _Optional[int] = ..., scheduled_status: _Optional[_Union[Status, str]] = ..., scheduled_monitor_units: _Optional[float] = ..., scheduled_segments: _Optional[int] = ..., approved_uid: _Optional[str] = ..., obstacle: _Optional[str] = ..., refusal: _Optional[str] = ..., phase: _Optional[int] = ...) -> None: ...

class ImageSummary(_message.Message):
    __slots__ = ("registration_id", "created_at", "caller", "date", "reviews", "edit_revision", "phase")
    REGISTRATION_ID_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    CALLER_FIELD_NUMBER: _ClassVar[int]
    DATE_FIELD_NUMBER: _ClassVar[int]
    REVIEWS_FIELD_NUMBER: _ClassVar[int]
    EDIT_REVISION_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    registration_id: str
    created_at: str
    caller: str
    date: str
    reviews: int
    edit_revision: int
    phase: int
    def __init__(self, registration_id: _Optional[str] = ..., created_at: _Optional[str] = ..., caller: _Optional[str] = ..., date: _Optional[str] = ..., reviews: _Optional[int] = ..., edit_revision: _Optional[int] = ..., phase: _Optional[int] = ...) -> None: ...

class Phase(_message.Message):
    __slots__ = ("number", "reference", "change", "created_at", "caller", "protocol", "machine", "fraction_gy", "fractions_planned", "fractions_delivered", "first_date", "last_date")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    REFERENCE_FIELD_NUMBER: _ClassVar[int]
    CHANGE_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    CALLER_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FIELD_NUMBER: _ClassVar[int]
    FRACTION_GY_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_PLANNED_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_DELIVERED_FIELD_NUMBER: _ClassVar[int]
    FIRST_DATE_FIELD_NUMBER: _ClassVar[int]
    LAST_DATE_FIELD_NUMBER: _ClassVar[int]
    number: int
    reference: int
    change: str
    created_at: str
    caller: str
    protocol: str
    machine: str
    fraction_gy: float
    fractions_planned: int
    fractions_delivered: int
    first_date: str
    last_date: str
    def __init__(self, number: _Optional[int] = ..., reference: _Optional[int] = ..., change: _Optional[str] = ..., created_at: _Optional[str] = ..., caller: _Optional[str] = ..., protocol: _Optional[str] = ..., machine: _Optional[str] = ..., fraction_gy: _Optional[float] = ..., fractions_planned: _Optional[int] = ..., fractions_delivered: _Optional[int] = ..., first_date: _Optional[str] = ..., last_date: _Optional[str] = ...) -> None: ...

class Gap(_message.Message):
    __slots__ = ("after", "before", "days")
    AFTER_FIELD_NUMBER: _ClassVar[int]
    BEFORE_FIELD_NUMBER: _ClassVar[int]
    DAYS_FIELD_NUMBER: _ClassVar[int]
    after: str
    before: str
    days: int
    def __init__(self, after: _Optional[str] = ..., before: _Optional[str] = ..., days: _Optional[int] = ...) -> None: ...

class Event(_message.Message):
    __slots__ = ("kind", "fraction", "plan", "plan_uid", "date", "text", "caller", "created_at", "stands", "destination", "arrived", "plan_left", "acknowledged", "monte_carlo", "warnings", "commitment")
    KIND_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    PLAN_UID_FIELD_NUMBER: _ClassVar[int]
    DATE_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    CALLER_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    STANDS_FIELD_NUMBER: _ClassVar[int]
    DESTINATION_FIELD_NUMBER: _ClassVar[int]
    ARRIVED_FIELD_NUMBER: _ClassVar[int]
    PLAN_LEFT_FIELD_NUMBER: _ClassVar[int]
    ACKNOWLEDGED_FIELD_NUMBER: _ClassVar[int]
    MONTE_CARLO_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    COMMITMENT_FIELD_NUMBER: _ClassVar[int]
    kind: str
    fraction: int
    plan: Choice
    plan_uid: str
    date: str
    text: str
    caller: str
    created_at: str
    stands: bool
    destination: str
    arrived: _containers.RepeatedScalarFieldContainer[str]
    plan_left: bool
    acknowledged: _containers.RepeatedScalarFieldContainer[str]
    monte_carlo: str
    warnings: _containers.RepeatedScalarFieldContainer[str]
    commitment: str
    def __init__(self, kind: _Optional[str] = ..., fraction: _Optional[int] = ..., plan: _Optional[_Union[Choice, str]] = ..., plan_uid: _Optional[str] = ..., date: _Optional[str] = ..., text: _Optional[str] = ..., caller: _Optional[str] = ..., created_at: _Optional[str] = ..., stands: _Optional[bool] = ..., destination: _Optional[str] = ..., arrived: _Optional[_Iterable[str]] = ..., plan_left: _Optional[bool] = ..., acknowledged: _Optional[_Iterable[str]] = ..., monte_carlo: _Optional[str] = ..., warnings: _Optional[_Iterable[str]] = ..., commitment: _Optional[str] = ...) -> None: ...

class GetCaseRequest(_message.Message):
    __slots__ = ("case_id", "all_events", "page_size", "page_token")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    ALL_EVENTS_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    all_events: bool
    page_size: int
    page_token: str
    def __init__(self, case_id: _Optional[str] = ..., all_events: _Optional[bool] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class GetCaseResponse(_message.Message):
    __slots__ = ("summary", "roles", "frame_of_reference_uid", "protocol_toml", "machine_toml", "fractions", "series_uid", "patient_name", "images", "events", "findings", "hold", "next_page_token", "phases")
    class RolesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    FRAME_OF_REFERENCE_UID_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_TOML_FIELD_NUMBER: _ClassVar[int]
    MACHINE_TOML_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_FIELD_NUMBER: _ClassVar[int]
    SERIES_UID_FIELD_NUMBER: _ClassVar[int]
    PATIENT_NAME_FIELD_NUMBER: _ClassVar[int]
    IMAGES_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_FIELD_NUMBER: _ClassVar[int]
    HOLD_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    PHASES_FIELD_NUMBER: _ClassVar[int]
    summary: CaseSummary
    roles: _containers.ScalarMap[str, str]
    frame_of_reference_uid: str
    protocol_toml: str
    machine_toml: str
    fractions: _containers.RepeatedCompositeFieldContainer[FractionSummary]
    series_uid: str
    patient_name: str
    images: _containers.RepeatedCompositeFieldContainer[ImageSummary]
    events: _containers.RepeatedCompositeFieldContainer[Event]
    findings: _containers.RepeatedCompositeFieldContainer[Finding]
    hold: str
    next_page_token: str
    phases: _containers.RepeatedCompositeFieldContainer[Phase]
    def __init__(self, summary: _Optional[_Union[CaseSummary, _Mapping]] = ..., roles: _Optional[_Mapping[str, str]] = ..., frame_of_reference_uid: _Optional[str] = ..., protocol_toml: _Optional[str] = ..., machine_toml: _Optional[str] = ..., fractions: _Optional[_Iterable[_Union[FractionSummary, _Mapping]]] = ..., series_uid: _Optional[str] = ..., patient_name: _Optional[str] = ..., images: _Optional[_Iterable[_Union[ImageSummary, _Mapping]]] = ..., events: _Optional[_Iterable[_Union[Event, _Mapping]]] = ..., findings: _Optional[_Iterable[_Union[Finding, _Mapping]]] = ..., hold: _Optional[str] = ..., next_page_token: _Optional[str] = ..., phases: _Optional[_Iterable[_Union[Phase, _Mapping]]] = ...) -> None: ...

class ListCasesRequest(_message.Message):
    __slots__ = ("page_size", "page_token", "search")
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    SEARCH_FIELD_NUMBER: _ClassVar[int]
    page_size: int
    page_token: str
    search: str
    def __init__(self, page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., search: _Optional[str] = ...) -> None: ...

class ListCasesResponse(_message.Message):
    __slots__ = ("cases", "next_page_token", "warnings")
    CASES_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    cases: _containers.RepeatedCompositeFieldContainer[CaseSummary]
    next_page_token: str
    warnings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, cases: _Optional[_Iterable[_Union[CaseSummary, _Mapping]]] = ..., next_page_token: _Optional[str] = ..., warnings: _Optional[_Iterable[str]] = ...) -> None: ...

class LoadCaseRequest(_message.Message):
    __slots__ = ("case_id",)
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    def __init__(self, case_id: _Optional[str] = ...) -> None: ...

class LoadCaseResponse(_message.Message):
    __slots__ = ("memory_bytes",)
    MEMORY_BYTES_FIELD_NUMBER: _ClassVar[int]
    memory_bytes: int
    def __init__(self, memory_bytes: _Optional[int] = ...) -> None: ...

class DeleteCaseRequest(_message.Message):
    __slots__ = ("case_id",)
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    def __init__(self, case_id: _Optional[str] = ...) -> None: ...

class DeleteCaseResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetFractionRequest(_message.Message):
    __slots__ = ("case_id", "fraction")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ...) -> None: ...

class GetFractionResponse(_message.Message):
    __slots__ = ("result",)
    RESULT_FIELD_NUMBER: _ClassVar[int]
    result: Result
    def __init__(self, result: _Optional[_Union[Result, _Mapping]] = ...) -> None: ...

class ExportFractionRequest(_message.Message):
    __slots__ = ("case_id", "fraction", "names", "plan", "approved")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    APPROVED_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    names: _containers.RepeatedScalarFieldContainer[str]
    plan: Choice
    approved: bool
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ..., names: _Optional[_Iterable[str]] = ..., plan: _Optional[_Union[Choice, str]] = ..., approved: _Optional[bool] = ...) -> None: ...

class ExportFractionResponse(_message.Message):
    __slots__ = ("chunk",)
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    chunk: Chunk
    def __init__(self, chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class ExportApprovedPlanRequest(_message.Message):
    __slots__ = ("case_id", "fraction", "plan_uid", "plan", "names", "sending_to")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    PLAN_UID_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    SENDING_TO_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    plan_uid: str
    plan: Choice
    names: _containers.RepeatedScalarFieldContainer[str]
    sending_to: str
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ..., plan_uid: _Optional[str] = ..., plan: _Optional[_Union[Choice, str]] = ..., names: _Optional[_Iterable[str]] = ..., sending_to: _Optional[str] = ...) -> None: ...

class ExportApprovedPlanResponse(_message.Message):
    __slots__ = ("event", "chunk")
    EVENT_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    event: Event
    chunk: Chunk
    def __init__(self, event: _Optional[_Union[Event, _Mapping]] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class RerunFractionRequest(_message.Message):
    __slots__ = ("case_id", "fraction")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ...) -> None: ...

class RerunFractionResponse(_message.Message):
    __slots__ = ("result",)
    RESULT_FIELD_NUMBER: _ClassVar[int]
    result: Result
    def __init__(self, result: _Optional[_Union[Result, _Mapping]] = ...) -> None: ...

class RecordDeliveryRequest(_message.Message):
    __slots__ = ("case_id", "fraction", "plan", "date", "reason")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    DATE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    plan: Choice
    date: str
    reason: str
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ..., plan: _Optional[_Union[Choice, str]] = ..., date: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class WithdrawDeliveryRequest(_message.Message):
    __slots__ = ("case_id", "fraction", "plan", "reason", "date")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    DATE_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    plan: Choice
    reason: str
    date: str
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ..., plan: _Optional[_Union[Choice, str]] = ..., reason: _Optional[str] = ..., date: _Optional[str] = ...) -> None: ...

class WithdrawDeliveryResponse(_message.Message):
    __slots__ = ("fractions_delivered",)
    FRACTIONS_DELIVERED_FIELD_NUMBER: _ClassVar[int]
    fractions_delivered: int
    def __init__(self, fractions_delivered: _Optional[int] = ...) -> None: ...

class VerifyFractionRequest(_message.Message):
    __slots__ = ("case_id", "fraction", "plan")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    plan: Choice
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ..., plan: _Optional[_Union[Choice, str]] = ...) -> None: ...

class VerifyFractionResponse(_message.Message):
    __slots__ = ("verification",)
    VERIFICATION_FIELD_NUMBER: _ClassVar[int]
    verification: Verification
    def __init__(self, verification: _Optional[_Union[Verification, _Mapping]] = ...) -> None: ...

class PositionSettings(_message.Message):
    __slots__ = ("case_id", "fraction", "series", "plan_uid", "request_id")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    SERIES_FIELD_NUMBER: _ClassVar[int]
    PLAN_UID_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    series: str
    plan_uid: str
    request_id: str
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ..., series: _Optional[str] = ..., plan_uid: _Optional[str] = ..., request_id: _Optional[str] = ...) -> None: ...

class VerifyPositionRequest(_message.Message):
    __slots__ = ("settings", "chunk")
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    settings: PositionSettings
    chunk: Chunk
    def __init__(self, settings: _Optional[_Union[PositionSettings, _Mapping]] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class VerifyPositionResponse(_message.Message):
    __slots__ = ("check",)
    CHECK_FIELD_NUMBER: _ClassVar[int]
    check: PositionCheck
    def __init__(self, check: _Optional[_Union[PositionCheck, _Mapping]] = ...) -> None: ...

class PositionCheck(_message.Message):
    __slots__ = ("format", "fraction", "plan", "plan_uid", "verdict", "reason", "couch_shift_mm", "rotation_deg", "goals", "findings", "warnings", "series_uid", "created_at", "seconds")
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    PLAN_UID_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    COUCH_SHIFT_MM_FIELD_NUMBER: _ClassVar[int]
    ROTATION_DEG_FIELD_NUMBER: _ClassVar[int]
    GOALS_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    SERIES_UID_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    format: int
    fraction: int
    plan: Choice
    plan_uid: str
    verdict: str
    reason: str
    couch_shift_mm: _containers.RepeatedScalarFieldContainer[float]
    rotation_deg: float
    goals: _containers.RepeatedCompositeFieldContainer[Goal]
    findings: _containers.RepeatedCompositeFieldContainer[Finding]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    series_uid: str
    created_at: str
    seconds: float
    def __init__(self, format: _Optional[int] = ..., fraction: _Optional[int] = ..., plan: _Optional[_Union[Choice, str]] = ..., plan_uid: _Optional[str] = ..., verdict: _Optional[str] = ..., reason: _Optional[str] = ..., couch_shift_mm: _Optional[_Iterable[float]] = ..., rotation_deg: _Optional[float] = ..., goals: _Optional[_Iterable[_Union[Goal, _Mapping]]] = ..., findings: _Optional[_Iterable[_Union[Finding, _Mapping]]] = ..., warnings: _Optional[_Iterable[str]] = ..., series_uid: _Optional[str] = ..., created_at: _Optional[str] = ..., seconds: _Optional[float] = ...) -> None: ...

class QaFractionRequest(_message.Message):
    __slots__ = ("case_id", "fraction", "plan", "diameter_mm", "measured", "dose_percent", "distance_mm", "threshold_percent", "pass_percent")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    DIAMETER_MM_FIELD_NUMBER: _ClassVar[int]
    MEASURED_FIELD_NUMBER: _ClassVar[int]
    DOSE_PERCENT_FIELD_NUMBER: _ClassVar[int]
    DISTANCE_MM_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_PERCENT_FIELD_NUMBER: _ClassVar[int]
    PASS_PERCENT_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    plan: Choice
    diameter_mm: float
    measured: _containers.RepeatedCompositeFieldContainer[Chunk]
    dose_percent: float
    distance_mm: float
    threshold_percent: float
    pass_percent: float
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ..., plan: _Optional[_Union[Choice, str]] = ..., diameter_mm: _Optional[float] = ..., measured: _Optional[_Iterable[_Union[Chunk, _Mapping]]] = ..., dose_percent: _Optional[float] = ..., distance_mm: _Optional[float] = ..., threshold_percent: _Optional[float] = ..., pass_percent: _Optional[float] = ...) -> None: ...

class QaFractionResponse(_message.Message):
    __slots__ = ("qa", "files")
    QA_FIELD_NUMBER: _ClassVar[int]
    FILES_FIELD_NUMBER: _ClassVar[int]
    qa: Qa
    files: _containers.RepeatedCompositeFieldContainer[Chunk]
    def __init__(self, qa: _Optional[_Union[Qa, _Mapping]] = ..., files: _Optional[_Iterable[_Union[Chunk, _Mapping]]] = ...) -> None: ...

class Qa(_message.Message):
    __slots__ = ("format", "plan_uid", "diameter_mm", "isocenter_gy", "gamma")
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    PLAN_UID_FIELD_NUMBER: _ClassVar[int]
    DIAMETER_MM_FIELD_NUMBER: _ClassVar[int]
    ISOCENTER_GY_FIELD_NUMBER: _ClassVar[int]
    GAMMA_FIELD_NUMBER: _ClassVar[int]
    format: int
    plan_uid: str
    diameter_mm: float
    isocenter_gy: float
    gamma: Gamma
    def __init__(self, format: _Optional[int] = ..., plan_uid: _Optional[str] = ..., diameter_mm: _Optional[float] = ..., isocenter_gy: _Optional[float] = ..., gamma: _Optional[_Union[Gamma, _Mapping]] = ...) -> None: ...

class Gamma(_message.Message):
    __slots__ = ("passed", "verdict", "gamma_pass_percent", "points", "dose_ratio", "dose_percent", "distance_mm", "threshold_percent", "pass_percent")
    PASSED_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    GAMMA_PASS_PERCENT_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    DOSE_RATIO_FIELD_NUMBER: _ClassVar[int]
    DOSE_PERCENT_FIELD_NUMBER: _ClassVar[int]
    DISTANCE_MM_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_PERCENT_FIELD_NUMBER: _ClassVar[int]
    PASS_PERCENT_FIELD_NUMBER: _ClassVar[int]
    passed: bool
    verdict: str
    gamma_pass_percent: float
    points: int
    dose_ratio: float
    dose_percent: float
    distance_mm: float
    threshold_percent: float
    pass_percent: float
    def __init__(self, passed: _Optional[bool] = ..., verdict: _Optional[str] = ..., gamma_pass_percent: _Optional[float] = ..., points: _Optional[int] = ..., dose_ratio: _Optional[float] = ..., dose_percent: _Optional[float] = ..., distance_mm: _Optional[float] = ..., threshold_percent: _Optional[float] = ..., pass_percent: _Optional[float] = ...) -> None: ...

class ApproveFractionRequest(_message.Message):
    __slots__ = ("case_id", "fraction", "plan", "acknowledge", "findings_seen", "refuse_unseen")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    ACKNOWLEDGE_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_SEEN_FIELD_NUMBER: _ClassVar[int]
    REFUSE_UNSEEN_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    plan: Choice
    acknowledge: bool
    findings_seen: int
    refuse_unseen: bool
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ..., plan: _Optional[_Union[Choice, str]] = ..., acknowledge: _Optional[bool] = ..., findings_seen: _Optional[int] = ..., refuse_unseen: _Optional[bool] = ...) -> None: ...

class ApproveFractionResponse(_message.Message):
    __slots__ = ("event",)
    EVENT_FIELD_NUMBER: _ClassVar[int]
    event: Event
    def __init__(self, event: _Optional[_Union[Event, _Mapping]] = ...) -> None: ...

class SendFractionRequest(_message.Message):
    __slots__ = ("case_id", "fraction", "sent_to", "sent_uid", "plan_uid", "transfer")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    SENT_TO_FIELD_NUMBER: _ClassVar[int]
    SENT_UID_FIELD_NUMBER: _ClassVar[int]
    PLAN_UID_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    fraction: int
    sent_to: str
    sent_uid: str
    plan_uid: str
    transfer: Transfer
    def __init__(self, case_id: _Optional[str] = ..., fraction: _Optional[int] = ..., sent_to: _Optional[str] = ..., sent_uid: _Optional[str] = ..., plan_uid: _Optional[str] = ..., transfer: _Optional[_Union[Transfer, _Mapping]] = ...) -> None: ...

class Transfer(_message.Message):
    __slots__ = ("arrived", "failure", "unanswered", "warnings", "commitment")
    ARRIVED_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    UNANSWERED_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    COMMITMENT_FIELD_NUMBER: _ClassVar[int]
    arrived: _containers.RepeatedScalarFieldContainer[str]
    failure: str
    unanswered: str
    warnings: _containers.RepeatedScalarFieldContainer[str]
    commitment: str
    def __init__(self, arrived: _Optional[_Iterable[str]] = ..., failure: _Optional[str] = ..., unanswered: _Optional[str] = ..., warnings: _Optional[_Iterable[str]] = ..., commitment: _Optional[str] = ...) -> None: ...

class SendFractionResponse(_message.Message):
    __slots__ = ("event",)
    EVENT_FIELD_NUMBER: _ClassVar[int]
    event: Event
    def __init__(self, event: _Optional[_Union[Event, _Mapping]] = ...) -> None: ...

class RecordDeliveryResponse(_message.Message):
    __slots__ = ("fractions_delivered",)
    FRACTIONS_DELIVERED_FIELD_NUMBER: _ClassVar[int]
    fractions_delivered: int
    def __init__(self, fractions_delivered: _Optional[int] = ...) -> None: ...

class GetCourseRequest(_message.Message):
    __slots__ = ("case_id",)
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    def __init__(self, case_id: _Optional[str] = ...) -> None: ...

class GetCourseResponse(_message.Message):
    __slots__ = ("fractions_delivered", "fractions_planned", "dvhs", "eqd2_dvhs", "alpha_beta_gy", "warnings", "findings", "goals_so_far", "goals_projected", "phases", "prescription_gy", "dates", "gaps", "overall_days")
    class AlphaBetaGyEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    FRACTIONS_DELIVERED_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_PLANNED_FIELD_NUMBER: _ClassVar[int]
    DVHS_FIELD_NUMBER: _ClassVar[int]
    EQD2_DVHS_FIELD_NUMBER: _ClassVar[int]
    ALPHA_BETA_GY_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_FIELD_NUMBER: _ClassVar[int]
    GOALS_SO_FAR_FIELD_NUMBER: _ClassVar[int]
    GOALS_PROJECTED_FIELD_NUMBER: _ClassVar[int]
    PHASES_FIELD_NUMBER: _ClassVar[int]
    PRESCRIPTION_GY_FIELD_NUMBER: _ClassVar[int]
    DATES_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    OVERALL_DAYS_FIELD_NUMBER: _ClassVar[int]
    fractions_delivered: int
    fractions_planned: int
    dvhs: _containers.RepeatedCompositeFieldContainer[Dvh]
    eqd2_dvhs: _containers.RepeatedCompositeFieldContainer[Dvh]
    alpha_beta_gy: _containers.ScalarMap[str, float]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    findings: _containers.RepeatedCompositeFieldContainer[Finding]
    goals_so_far: _containers.RepeatedCompositeFieldContainer[Goal]
    goals_projected: _containers.RepeatedCompositeFieldContainer[Goal]
    phases: _containers.RepeatedCompositeFieldContainer[Phase]
    prescription_gy: float
    dates: _containers.RepeatedScalarFieldContainer[str]
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    overall_days: int
    def __init__(self, fractions_delivered: _Optional[int] = ..., fractions_planned: _Optional[int] = ..., dvhs: _Optional[_Iterable[_Union[Dvh, _Mapping]]] = ..., eqd2_dvhs: _Optional[_Iterable[_Union[Dvh, _Mapping]]] = ..., alpha_beta_gy: _Optional[_Mapping[str, float]] = ..., warnings: _Optional[_Iterable[str]] = ..., findings: _Optional[_Iterable[_Union[Finding, _Mapping]]] = ..., goals_so_far: _Optional[_Iterable[_Union[Goal, _Mapping]]] = ..., goals_projected: _Optional[_Iterable[_Union[Goal, _Mapping]]] = ..., phases: _Optional[_Iterable[_Union[Phase, _Mapping]]] = ..., prescription_gy: _Optional[float] = ..., dates: _Optional[_Iterable[str]] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., overall_days: _Optional[int] = ...) -> None: ...

class CheckStoreRequest(_message.Message):
    __slots__ = ("accept",)
    ACCEPT_FIELD_NUMBER: _ClassVar[int]
    accept: str
    def __init__(self, accept: _Optional[str] = ...) -> None: ...

class CheckStoreResponse(_message.Message):
    __slots__ = ("losses",)
    LOSSES_FIELD_NUMBER: _ClassVar[int]
    losses: _containers.RepeatedCompositeFieldContainer[Loss]
    def __init__(self, losses: _Optional[_Iterable[_Union[Loss, _Mapping]]] = ...) -> None: ...

class Loss(_message.Message):
    __slots__ = ("case_id", "text", "accepted")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    text: str
    accepted: bool
    def __init__(self, case_id: _Optional[str] = ..., text: _Optional[str] = ..., accepted: _Optional[bool] = ...) -> None: ...

class GetProgressRequest(_message.Message):
    __slots__ = ("request_id",)
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    request_id: str
    def __init__(self, request_id: _Optional[str] = ...) -> None: ...

class GetProgressResponse(_message.Message):
    __slots__ = ("stage",)
    STAGE_FIELD_NUMBER: _ClassVar[int]
    stage: str
    def __init__(self, stage: _Optional[str] = ...) -> None: ...
