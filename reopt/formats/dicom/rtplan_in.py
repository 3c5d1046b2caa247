"""Reading plans: what any plan says of itself, and the segments of a step-and-shoot one."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from pydicom import Dataset

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Position
from reopt.arrays import Floats
from reopt.delivery.plan import Plan, Segments
from reopt.dose.beams import Beam
from reopt.dose.machine import Machine
from reopt.errors import InputError
from reopt.formats.dicom.catalog import DicomFile, text
from reopt.formats.dicom.origin import decimals

WIDE_OPEN_MM = np.array([-200.0, 200.0])  # jaws that a plan leaves out


@dataclass(frozen=True)
class ForeignBeam:
    name: str
    machine: str
    radiation: str
    energy: float | None
    technique: str  # "step-and-shoot", "sliding window", "arc", "open field" or "particle"
    geometry: Beam | None  # None where the plan states no isocentre
    mu: float | None
    modifiers: tuple[str, ...]  # wedges and the like, which the dose model lacks
    boundaries_mm: Floats
    shares: Floats  # of the MU, for each segment
    leaves_mm: Floats
    jaws_mm: Floats


@dataclass(frozen=True)
class ForeignPlan:
    label: str
    uid: str
    patient_id: str
    frame_uid: str
    fractions: int | None
    prescription_gy: float | None
    beams: tuple[ForeignBeam, ...]  # without setup beams

    def on(self, machine: Machine) -> Plan:
        """The plan as segments, if this machine's model describes it."""
        beams = []
        for beam in self.beams:
            same_leaves = np.array_equal(beam.boundaries_mm.round(2), machine.mlc.boundaries_mm.round(2))
            causes = {
                f"is {beam.technique}, not step-and-shoot": beam.technique != "step-and-shoot",
                f"has {' and '.join(beam.modifiers)}": bool(beam.modifiers),
                f"is not of {machine.energy_mv:g} MV photons": (beam.radiation, beam.energy)
                != ("PHOTON", machine.energy_mv),
                f"has other leaves than {machine.name}": not same_leaves,
                "states no isocentre or no MU": beam.geometry is None or not beam.mu,
            }
            if found := [cause for cause, holds in causes.items() if holds]:
                raise InputError(f"The beam {beam.name!r} of the plan {self.label!r} {found[0]}.")
            assert beam.geometry and beam.mu
            beams.append(Segments(beam.geometry, beam.mu * beam.shares, beam.leaves_mm, beam.jaws_mm))
        return Plan(tuple(beams))


def read_rtplan(file: DicomFile) -> ForeignPlan:
    with file.reading() as dataset:
        groups = dataset.get("FractionGroupSequence") or [Dataset()]
        if len(groups) > 1:
            raise InputError(f"The plan {file.name!r} has {len(groups)} fraction groups. Export one of them.")
        given = {
            int(b.ReferencedBeamNumber): _number(b, "BeamMeterset")
            for b in groups[0].get("ReferencedBeamSequence") or []
        }
        positions = {
            text(s, "PatientSetupNumber"): text(s, "PatientPosition")
            for s in dataset.get("PatientSetupSequence") or []
        }
        beams = [
            _beam(
                beam,
                given.get(int(beam.BeamNumber)),
                positions.get(text(beam, "ReferencedPatientSetupNumber"))
                or next(iter(positions.values()), "HFS"),
            )
            for beam in dataset.get("BeamSequence") or dataset.get("IonBeamSequence") or []
            if text(beam, "TreatmentDeliveryType") in ("", "TREATMENT")
            and (not given or int(beam.BeamNumber) in given)
        ]
        if len(beams) != int(text(groups[0], "NumberOfBeams") or 0) and not dataset.get(
            "BeamSequence", dataset.get("IonBeamSequence")
        ):
            raise ValueError("it lists beams that it does not hold")
        return ForeignPlan(
            label=text(dataset, "RTPlanLabel"),
            uid=file.uid,
            patient_id=text(dataset, "PatientID"),
            frame_uid=text(dataset, "FrameOfReferenceUID"),
            fractions=int(text(groups[0], "NumberOfFractionsPlanned") or 0) or None,
            prescription_gy=max(
                (
                    _number(d, "TargetPrescriptionDose") or 0
                    for d in dataset.get("DoseReferenceSequence") or []
                ),
                default=0,
            )
            or None,
            beams=tuple(beam for beam in beams if beam.mu != 0),
        )


def _beam(beam: Dataset, mu: float | None, position: str) -> ForeignBeam:
    points = beam.get("ControlPointSequence") or beam.IonControlPointSequence
    devices = beam.get("BeamLimitingDeviceSequence") or []
    mlc = [
        decimals(d, "LeafPositionBoundaries")
        for d in devices
        if text(d, "RTBeamLimitingDeviceType") == "MLCX"
    ]

    # A control point states only what changes.
    now, states = {"X": WIDE_OPEN_MM, "Y": WIDE_OPEN_MM, "MLCX": np.empty(0)}, []
    for point in points:
        for device in point.get("BeamLimitingDevicePositionSequence") or []:
            now[text(device, "RTBeamLimitingDeviceType").removeprefix("ASYM")] = decimals(
                device, "LeafJawPositions"
            )
        states.append(np.concatenate([now["X"], now["Y"], now["MLCX"]]))
    positions = np.array(states)
    weights = np.array([_number(point, "CumulativeMetersetWeight") or 0.0 for point in points])
    if not np.isfinite(positions).all() or not (np.diff(weights) >= 0).all():
        raise ValueError("a position is not a number, or the meterset runs backwards")
    on = np.flatnonzero(np.diff(weights) > 0)
    keywords = "GantryAngle", "BeamLimitingDeviceAngle", "PatientSupportAngle"
    angles = [
        [a for point in points if (a := _number(point, keyword)) is not None] or [0.0] for keyword in keywords
    ]

    if "IonControlPointSequence" in beam:
        technique = "particle"
    elif any(len(set(each)) > 1 for each in angles):
        technique = "arc"
    elif np.abs(positions[on + 1] - positions[on]).max(initial=0) > 0.05:
        technique = "sliding window"
    else:
        technique = "step-and-shoot" if len(now["MLCX"]) else "open field"
    isocenter, sad_mm = (
        decimals(points[0], "IsocenterPosition"),
        _number(beam, "SourceAxisDistance") or 1000.0,
    )
    gantry, collimator, couch = (each[0] % 360 for each in angles)
    modifiers = [
        name.lower()
        for name in ("Wedges", "Compensators", "Boli", "Blocks")
        if _number(beam, f"NumberOf{name}")
    ]
    if any(
        text(mode, "FluenceMode") == "NON_STANDARD" for mode in beam.get("PrimaryFluenceModeSequence") or []
    ):
        modifiers.append("no flattening filter")
    return ForeignBeam(
        name=text(beam, "BeamName") or text(beam, "BeamNumber"),
        machine=text(beam, "TreatmentMachineName"),
        radiation=text(beam, "RadiationType"),
        energy=_number(points[0], "NominalBeamEnergy"),
        technique=technique,
        geometry=Beam(gantry, collimator, couch, as_point(isocenter), cast(Position, position), sad_mm)
        if len(isocenter) == 3
        else None,
        mu=mu,
        modifiers=tuple(modifiers),
        boundaries_mm=mlc[0] if len(mlc) == 1 else np.empty(0),
        shares=np.diff(weights)[on] / (_number(beam, "FinalCumulativeMetersetWeight") or weights[-1] or 1),
        leaves_mm=positions[on, 4:].reshape(len(on), 2, len(now["MLCX"]) // 2).transpose(0, 2, 1),
        jaws_mm=positions[on, :4],
    )


def _number(dataset: Dataset, keyword: str) -> float | None:
    values = decimals(dataset, keyword)
    return float(values[0]) if len(values) else None
