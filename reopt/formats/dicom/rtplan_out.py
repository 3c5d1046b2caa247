"""Writing a plan, with what record-and-verify systems and IHE-RO's profiles ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pydicom import uid

from reopt.arrays import Floats
from reopt.delivery.beams import DynamicBeam, PlanBeam
from reopt.delivery.plan import Plan
from reopt.dose.medium import Medium
from reopt.formats.dicom.origin import NOTICE, Origin, derived_uid, item, new_object, reference, to_bytes
from reopt.formats.dicom.packed import Value, packed, set_packed
from reopt.machine.machine import Machine

HIGH_DOSE = "SRS"  # Varian's term; DICOM defines only TBI and HDR, and allows others


@dataclass(frozen=True)
class PlanHeader:
    label: str
    fractions: int
    fraction_gy: float
    uid: str
    structure_set_uid: str
    predecessor_uid: str | None = None
    made: str = ""  # YYYYMMDDHHMMSS
    name: str = ""
    targets_gy: Mapping[str, float] = field(default_factory=dict)  # in one fraction
    beam_shares: Sequence[float] = ()  # of the targets' dose; by default those of the MU
    dose_reference_uids: Mapping[str, str] = field(default_factory=dict)  # the clinic's own, by target
    boli: Mapping[int, str] = field(default_factory=dict)  # in every beam; by number in the structure set
    verifies: bool = False  # whether it is its predecessor's copy on a phantom


def write_rtplan(
    plan: Plan, machine: Machine, header: PlanHeader, origin: Origin, medium: Medium | None = None
) -> bytes:
    """With a `medium`, it states the distances to the skin."""
    dataset = new_object(origin, uid.RTPlanStorage, "RTPLAN", header.uid, header.made)
    shares = np.array(header.beam_shares or [each.mu.sum() for each in plan.beams])
    beams = dict(
        enumerate(
            (pair for pair in zip(plan.beams, shares / shares.sum(), strict=True) if len(pair[0].mu)), 1
        )
    )
    targets = header.targets_gy or {"Prescription": header.fraction_gy}
    # The same on every day, so that a record sums the days' doses.
    target_uids = [
        header.dose_reference_uids.get(name)
        or derived_uid(header.uid if header.verifies else header.predecessor_uid or header.uid, name)
        for name in targets
    ]
    main_uid = target_uids[np.abs(np.array(list(targets.values())) - header.fraction_gy).argmin()]
    dataset.ManufacturerModelName = dataset.Manufacturer
    dataset.SeriesDate, dataset.SeriesTime = dataset.InstanceCreationDate, dataset.InstanceCreationTime
    dataset.RTPlanLabel, dataset.RTPlanName, dataset.RTPlanDescription = (
        header.label,
        header.name or header.label,
        NOTICE,
    )
    dataset.RTPlanDate, dataset.RTPlanTime = dataset.InstanceCreationDate, dataset.InstanceCreationTime
    dataset.PlanIntent = "VERIFICATION" if header.verifies else "RESEARCH"
    dataset.RTPlanGeometry, dataset.ApprovalStatus = "PATIENT", "UNAPPROVED"
    dataset.ReferencedStructureSetSequence = [reference(uid.RTStructureSetStorage, header.structure_set_uid)]
    if header.predecessor_uid:
        dataset.ReferencedRTPlanSequence = [reference(uid.RTPlanStorage, header.predecessor_uid)]
        dataset.ReferencedRTPlanSequence[0].RTPlanRelationship = (
            "VERIFIED_PLAN" if header.verifies else "PREDECESSOR"
        )
    dataset.DoseReferenceSequence = [
        item(
            DoseReferenceNumber=number,
            DoseReferenceUID=target_uids[number - 1],
            DoseReferenceStructureType="SITE",
            DoseReferenceDescription=name,
            DoseReferenceType="TARGET",
            TargetPrescriptionDose=float(header.fractions * gy),
        )
        for number, (name, gy) in enumerate(targets.items(), 1)
    ]
    if machine.tolerance_table:
        dataset.ToleranceTableSequence = [
            item(ToleranceTableNumber=1, ToleranceTableLabel=machine.tolerance_table)
        ]
    dataset.PatientSetupSequence = [
        item(PatientSetupNumber=1, PatientPosition=plan.beams[0].beam.position, SetupTechnique="ISOCENTRIC")
    ]
    dataset.FractionGroupSequence = [
        item(
            FractionGroupNumber=1,
            NumberOfFractionsPlanned=header.fractions,
            BeamDoseMeaning="FRACTION_LEVEL" if len(beams) == 1 or not header.beam_shares else "BEAM_LEVEL",
            NumberOfBeams=len(beams),
            NumberOfBrachyApplicationSetups=0,
            ReferencedBeamSequence=[
                packed(
                    ReferencedBeamNumber=n,
                    BeamMeterset=float(beam.mu.sum()),
                    BeamDose=float(share * header.fraction_gy),
                    ReferencedDoseReferenceUID=main_uid,
                )
                for n, (beam, share) in beams.items()
            ],
        )
    ]
    ratios = np.array(list(targets.values())) / header.fraction_gy
    names = _names([beam for beam, _ in beams.values()])
    written = [
        _beam(number, names[number - 1], beam, machine, header.boli, ratios, medium)
        for number, (beam, _) in beams.items()
    ]
    set_packed(dataset, "BeamSequence", written)
    return to_bytes(dataset)


def _names(beams: Sequence[PlanBeam]) -> list[str]:
    """By gantry angle. A record system refuses two beams of one name."""
    names = [
        f"G{each.beam.gantry_deg:g}" + (f"-{each.gantry_deg[-1] % 360:g}" if each.is_arc else "")
        for each in beams
    ]
    return [
        f"{name} {names[: n + 1].count(name)}" if names.count(name) > 1 else name
        for n, name in enumerate(names)
    ]


def _beam(
    number: int,
    name: str,
    beam: PlanBeam,
    machine: Machine,
    boli: Mapping[int, str],
    ratios: Floats,
    medium: Medium | None,
) -> bytes:
    points = _control_points(beam.control_points(), machine, ratios, medium)
    mode = (
        packed(FluenceMode="STANDARD")
        if machine.flattened
        else packed(FluenceMode="NON_STANDARD", FluenceModeID="FFF")
    )
    optional: dict[str, Value] = {
        "ReferencedToleranceTableNumber": 1 if machine.tolerance_table else None,
        "HighDoseTechniqueType": HIGH_DOSE if beam.mu.sum() > (machine.high_dose_mu or np.inf) else None,
        "ReferencedBolusSequence": [
            packed(ReferencedROINumber=n, BolusID=_short(each)) for n, each in boli.items()
        ],
    }
    return packed(
        BeamNumber=number,
        BeamName=name,
        BeamType="DYNAMIC" if beam.is_dynamic else "STATIC",
        RadiationType="PHOTON",
        TreatmentMachineName=machine.name,
        TreatmentDeliveryType="TREATMENT",
        PrimaryDosimeterUnit="MU",
        PrimaryFluenceModeSequence=[mode],
        SourceAxisDistance=float(machine.beam.sad_mm),
        BeamLimitingDeviceSequence=[
            *(packed(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=1) for kind in _jaws_of(machine)),
            *(
                packed(
                    RTBeamLimitingDeviceType=kind,
                    NumberOfLeafJawPairs=len(sides) - 1,
                    LeafPositionBoundaries=sides,
                )
                for kind, (_, sides) in machine.mlc.devices.items()
            ),
        ],
        ReferencedPatientSetupNumber=1,
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=len(boli),
        NumberOfBlocks=0,
        FinalCumulativeMetersetWeight=1,
        NumberOfControlPoints=len(points),
        ControlPointSequence=points,
        **{keyword: value for keyword, value in optional.items() if value},
    )


def _short(name: str) -> str:
    """As DICOM's short string."""
    return name.replace("\\", "/").encode()[:16].decode(errors="ignore")


def _jaws_of(machine: Machine) -> dict[str, slice]:
    """A head without any states its largest field, as a Halcyon's plans do."""
    if not machine.mlc.y_jaws:
        return {"ASYMX" if machine.mlc.x_jaws else "X": slice(2), "Y": slice(2, 4)}
    return ({"ASYMX": slice(2)} if machine.mlc.x_jaws else {}) | {"ASYMY": slice(2, 4)}


def _control_points(
    path: DynamicBeam, machine: Machine, ratios: Floats, medium: Medium | None
) -> list[bytes]:
    """Jaws, leaves and a turning gantry are stated at all control points, and the rest at the first."""
    given, turns = np.r_[0, path.mu.cumsum()] / path.mu.sum(), np.r_[np.sign(np.diff(path.gantry_deg)), 0]
    pitch, roll, _ = np.array(path.beam.couch_rotation_deg, np.float32)  # binary numbers, so they come packed
    first: dict[str, Value] = {
        "NominalBeamEnergy": float(machine.energy_mv),
        "DoseRateSet": float(machine.motion.mu_per_min),
        "BeamLimitingDeviceAngle": float(path.beam.collimator_deg),
        "BeamLimitingDeviceRotationDirection": "NONE",
        "PatientSupportAngle": float(path.beam.support_deg),
        "PatientSupportRotationDirection": "NONE",
        "TableTopEccentricAngle": 0,
        "TableTopEccentricRotationDirection": "NONE",
        "TableTopPitchAngle": [pitch.tobytes()],
        "TableTopPitchRotationDirection": "NONE",
        "TableTopRollAngle": [roll.tobytes()],
        "TableTopRollRotationDirection": "NONE",
        "TableTopVerticalPosition": None,
        "TableTopLongitudinalPosition": None,
        "TableTopLateralPosition": None,
        "IsocenterPosition": np.array(path.beam.isocenter_mm, float),
    }
    points, devices = [], machine.mlc.devices
    for n, (share, leaves, jaws) in enumerate(zip(given, path.leaves_mm, path.jaws_mm, strict=True)):
        positions = {kind: jaws[part] for kind, part in _jaws_of(machine).items()}
        positions |= {kind: leaves[pairs].T for kind, (pairs, _) in devices.items()}
        more = {} if n else first
        if turns.any() or not n:
            beam = replace(path.beam, gantry_deg=round(float(path.gantry_deg[n]), 6) % 360)
            more["GantryAngle"] = beam.gantry_deg
            more["GantryRotationDirection"] = ("NONE", "CW", "CC")[int(turns[n])]
            if medium:
                more["SourceToSurfaceDistance"] = round(medium.source_to_skin_mm(beam), 1)
        points.append(
            packed(
                ControlPointIndex=n,
                CumulativeMetersetWeight=float(share),
                BeamLimitingDevicePositionSequence=[
                    packed(RTBeamLimitingDeviceType=kind, LeafJawPositions=mm)
                    for kind, mm in positions.items()
                ],
                ReferencedDoseReferenceSequence=[
                    packed(
                        ReferencedDoseReferenceNumber=number,
                        CumulativeDoseReferenceCoefficient=np.array([share * ratio]),
                    )
                    for number, ratio in enumerate(ratios, 1)
                ],
                **more,
            )
        )
    return points
