"""Writing a plan, with what record-and-verify systems are used to."""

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
    dataset.RTPlanLabel, dataset.RTPlanName, dataset.RTPlanDescription = (
        header.label,
        header.name or header.label,
        NOTICE,
    )
    dataset.RTPlanDate, dataset.RTPlanTime = dataset.InstanceCreationDate, dataset.InstanceCreationTime
    dataset.PlanIntent, dataset.RTPlanGeometry, dataset.ApprovalStatus = "RESEARCH", "PATIENT", "UNAPPROVED"
    dataset.ReferencedStructureSetSequence = [reference(uid.RTStructureSetStorage, header.structure_set_uid)]
    if header.predecessor_uid:
        dataset.ReferencedRTPlanSequence = [reference(uid.RTPlanStorage, header.predecessor_uid)]
        dataset.ReferencedRTPlanSequence[0].RTPlanRelationship = "PREDECESSOR"
    dataset.DoseReferenceSequence = [
        item(
            DoseReferenceNumber=number,
            # The same on every day, so that a record sums the days' doses.
            DoseReferenceUID=derived_uid(header.predecessor_uid or header.uid, name),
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
    dataset.PatientSetupSequence = [item(PatientSetupNumber=1, PatientPosition=plan.beams[0].beam.position)]
    dataset.FractionGroupSequence = [
        item(
            FractionGroupNumber=1,
            NumberOfFractionsPlanned=header.fractions,
            NumberOfBeams=len(beams),
            NumberOfBrachyApplicationSetups=0,
            ReferencedBeamSequence=[
                packed(
                    ReferencedBeamNumber=n,
                    BeamMeterset=float(beam.mu.sum()),
                    BeamDose=float(share * header.fraction_gy),
                )
                for n, (beam, share) in beams.items()
            ],
        )
    ]
    ratios = np.array(list(targets.values())) / header.fraction_gy
    written = [_beam(number, beam, machine, ratios, medium) for number, (beam, _) in beams.items()]
    set_packed(dataset, "BeamSequence", written)
    return to_bytes(dataset)


def _beam(number: int, beam: PlanBeam, machine: Machine, ratios: Floats, medium: Medium | None) -> bytes:
    boundaries = machine.mlc.boundaries_mm.astype(float)
    points = _control_points(beam.control_points(), machine, ratios, medium)
    name = f"G{beam.beam.gantry_deg:g}" + (
        f"-{beam.gantry_deg[-1] % 360:g}" if np.ptp(beam.gantry_deg) else ""
    )
    mode = (
        packed(FluenceMode="STANDARD")
        if machine.flattened
        else packed(FluenceMode="NON_STANDARD", FluenceModeID="FFF")
    )
    tolerance = {"ReferencedToleranceTableNumber": 1} if machine.tolerance_table else {}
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
            packed(
                RTBeamLimitingDeviceType="MLCX",
                NumberOfLeafJawPairs=len(boundaries) - 1,
                LeafPositionBoundaries=boundaries,
            ),
        ],
        ReferencedPatientSetupNumber=1,
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=0,
        NumberOfBlocks=0,
        FinalCumulativeMetersetWeight=1,
        NumberOfControlPoints=len(points),
        ControlPointSequence=points,
        **tolerance,
    )


def _jaws_of(machine: Machine) -> dict[str, slice]:
    return ({"ASYMX": slice(2)} if machine.mlc.x_jaws else {}) | {"ASYMY": slice(2, 4)}


def _control_points(
    path: DynamicBeam, machine: Machine, ratios: Floats, medium: Medium | None
) -> list[bytes]:
    """Jaws, leaves and a turning gantry are stated at all control points, and the rest at the first."""
    given, turns = np.r_[0, path.mu.cumsum()] / path.mu.sum(), np.r_[np.sign(np.diff(path.gantry_deg)), 0]
    first: dict[str, Value] = {
        "NominalBeamEnergy": float(machine.energy_mv),
        "DoseRateSet": float(machine.motion.mu_per_min),
        "BeamLimitingDeviceAngle": float(path.beam.collimator_deg),
        "BeamLimitingDeviceRotationDirection": "NONE",
        "PatientSupportAngle": float(path.beam.couch_deg),
        "PatientSupportRotationDirection": "NONE",
        "TableTopEccentricAngle": 0,
        "TableTopEccentricRotationDirection": "NONE",
        "TableTopVerticalPosition": None,
        "TableTopLongitudinalPosition": None,
        "TableTopLateralPosition": None,
        "IsocenterPosition": np.array(path.beam.isocenter_mm, float),
    }
    points = []
    for n, (share, leaves, jaws) in enumerate(zip(given, path.leaves_mm, path.jaws_mm, strict=True)):
        positions = {kind: jaws[part] for kind, part in _jaws_of(machine).items()} | {"MLCX": leaves.T}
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
