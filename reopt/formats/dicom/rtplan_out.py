"""Writing a step-and-shoot plan."""

from dataclasses import dataclass

import numpy as np
from pydicom import Dataset, uid

from reopt.delivery.plan import Plan, Segments
from reopt.dose.machine import Machine
from reopt.formats.dicom.origin import NOTICE, Origin, item, new_object, reference, to_bytes


@dataclass(frozen=True)
class PlanHeader:
    label: str
    fractions: int
    fraction_gy: float
    uid: str
    structure_set_uid: str
    predecessor_uid: str | None = None
    made: str = ""  # YYYYMMDDHHMMSS


def write_rtplan(plan: Plan, machine: Machine, header: PlanHeader, origin: Origin) -> bytes:
    dataset = new_object(origin, uid.RTPlanStorage, "RTPLAN", header.uid, header.made)
    beams = dict(enumerate((segments for segments in plan.beams if len(segments.mu)), 1))
    dataset.RTPlanLabel, dataset.RTPlanDescription = header.label, NOTICE
    dataset.RTPlanDate, dataset.RTPlanTime = dataset.InstanceCreationDate, dataset.InstanceCreationTime
    dataset.PlanIntent, dataset.RTPlanGeometry, dataset.ApprovalStatus = "RESEARCH", "PATIENT", "UNAPPROVED"
    dataset.ReferencedStructureSetSequence = [reference(uid.RTStructureSetStorage, header.structure_set_uid)]
    if header.predecessor_uid:
        dataset.ReferencedRTPlanSequence = [reference(uid.RTPlanStorage, header.predecessor_uid)]
        dataset.ReferencedRTPlanSequence[0].RTPlanRelationship = "PREDECESSOR"
    dataset.DoseReferenceSequence = [
        item(
            DoseReferenceNumber=1,
            DoseReferenceStructureType="SITE",
            DoseReferenceDescription="Prescription",
            DoseReferenceType="TARGET",
            TargetPrescriptionDose=float(header.fractions * header.fraction_gy),
        )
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
                item(ReferencedBeamNumber=n, BeamMeterset=float(s.mu.sum())) for n, s in beams.items()
            ],
        )
    ]
    dataset.BeamSequence = [_beam(number, segments, machine) for number, segments in beams.items()]
    return to_bytes(dataset)


def _beam(number: int, segments: Segments, machine: Machine) -> Dataset:
    boundaries = machine.mlc.boundaries_mm.astype(float)
    points = _control_points(segments, machine)
    beam = item(
        BeamNumber=number,
        BeamName=f"G{segments.beam.gantry_deg:g}",
        BeamType="DYNAMIC" if len(segments.mu) > 1 else "STATIC",
        RadiationType="PHOTON",
        TreatmentMachineName=machine.name,
        TreatmentDeliveryType="TREATMENT",
        PrimaryDosimeterUnit="MU",
        PrimaryFluenceModeSequence=[item(FluenceMode="STANDARD")],
        SourceAxisDistance=float(machine.beam.sad_mm),
        BeamLimitingDeviceSequence=[
            item(RTBeamLimitingDeviceType="ASYMX", NumberOfLeafJawPairs=1),
            item(RTBeamLimitingDeviceType="ASYMY", NumberOfLeafJawPairs=1),
            item(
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
    )
    if machine.tolerance_table:
        beam.ReferencedToleranceTableNumber = 1
    return beam


def _control_points(segments: Segments, machine: Machine) -> list[Dataset]:
    """Two for each segment: the beam is on between them, and off while the leaves move."""
    given = np.r_[0, segments.mu.cumsum()] / segments.mu.sum()
    points: list[Dataset] = []
    for index, (leaves, jaws) in enumerate(zip(segments.leaves_mm, segments.jaws_mm, strict=True)):
        positions = {"ASYMX": jaws[:2], "ASYMY": jaws[2:], "MLCX": leaves.T}
        devices = [item(RTBeamLimitingDeviceType=kind, LeafJawPositions=mm) for kind, mm in positions.items()]
        for share in given[index : index + 2]:
            points.append(
                item(
                    ControlPointIndex=len(points),
                    CumulativeMetersetWeight=float(share),
                    BeamLimitingDevicePositionSequence=devices,
                )
            )
    beam = segments.beam
    points[0].update(
        item(
            NominalBeamEnergy=float(machine.energy_mv),
            GantryAngle=float(beam.gantry_deg),
            GantryRotationDirection="NONE",
            BeamLimitingDeviceAngle=float(beam.collimator_deg),
            BeamLimitingDeviceRotationDirection="NONE",
            PatientSupportAngle=float(beam.couch_deg),
            PatientSupportRotationDirection="NONE",
            TableTopEccentricAngle=0,
            TableTopEccentricRotationDirection="NONE",
            TableTopVerticalPosition=None,
            TableTopLongitudinalPosition=None,
            TableTopLateralPosition=None,
            IsocenterPosition=np.array(beam.isocenter_mm, float),
        )
    )
    return points
