"""Reading plans: what any plan says of itself, and its beams as we model them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np
from pydicom import Dataset
from pydicom.datadict import keyword_for_tag

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Position
from reopt.arrays import Floats
from reopt.delivery.beams import DynamicBeam, PlanBeam, Segments
from reopt.delivery.plan import Plan
from reopt.dose.beams import Beam
from reopt.errors import InputError
from reopt.formats.dicom.catalog import DicomFile, text
from reopt.formats.dicom.origin import as_decimals, decimals
from reopt.formats.dicom.packed import unpacked
from reopt.machine.machine import Machine

WIDE_OPEN_MM = np.array([-200.0, 200.0])  # jaws that a plan leaves out
_TILTS = {
    "TableTopEccentricAngle": "the table top turned",
    "TableTopPitchAngle": "the table top pitched",
    "TableTopRollAngle": "the table top rolled",
    "GantryPitchAngle": "the gantry pitched",
}
_STEADY = {
    "BeamLimitingDeviceAngle": "collimator angle",
    "PatientSupportAngle": "couch angle",
    "NominalBeamEnergy": "energy",
    "IsocenterPosition": "isocentre",
}


@dataclass(frozen=True)
class ForeignBeam:
    name: str
    machine: str
    radiation: str
    energy: float | None
    flattened: bool
    technique: str  # "step-and-shoot", "sliding window", "arc", "open field" or "particle"
    geometry: Beam | None  # None where the plan states no isocentre
    mu: float | None
    modifiers: tuple[str, ...]  # wedges and the like, which the dose model lacks
    obstacles: tuple[str, ...]  # what keeps even its geometry from being taken over
    boundaries_mm: Floats
    shares: Floats  # of the MU, for each segment, or each interval between control points
    leaves_mm: Floats  # for each segment, or each control point
    jaws_mm: Floats
    gantry_deg: Floats  # at each control point, running on past 360

    def unlike(self, machine: Machine) -> list[str]:
        """How its radiation differs from that of the machine's model."""
        causes = {
            f"is of {self.radiation.lower()}s, not photons": self.radiation != "PHOTON",
            (
                f"has an energy of {self.energy or 0:g} MV, and {machine.name} of {machine.energy_mv:g}"
            ): self.energy != machine.energy_mv,
            (
                f"is {'flattened' if self.flattened else 'unflattened (FFF)'}, and the beam of "
                f"{machine.name} is not"
            ): self.flattened != machine.flattened,
            f"has {' and '.join(self.modifiers)}": bool(self.modifiers),
        }
        return [cause for cause, holds in causes.items() if holds]


@dataclass(frozen=True)
class ForeignPlan:
    label: str
    uid: str
    patient_id: str
    frame_uid: str
    fractions: int | None
    prescriptions_gy: tuple[float, ...]
    beams: tuple[ForeignBeam, ...]  # without setup beams

    def on(self, machine: Machine) -> Plan:
        """The plan as we model it, if this machine's model describes it."""
        beams: list[PlanBeam] = []
        for beam in self.beams:
            causes = {
                "has no multileaf collimator": not len(beam.boundaries_mm),
                f"has other leaves than {machine.name}": not np.array_equal(
                    beam.boundaries_mm.round(2), machine.mlc.boundaries_mm.round(2)
                ),
                "states no isocentre or no MU": beam.geometry is None or not beam.mu,
                f"has another source distance than {machine.name}": beam.geometry
                and abs(beam.geometry.sad_mm - machine.beam.sad_mm) > 0.5,
            }
            if found := [
                *beam.obstacles,
                *beam.unlike(machine),
                *(cause for cause, holds in causes.items() if holds),
            ]:
                remedy = (
                    "" if beam.obstacles or beam.modifiers else " Give its machine's own file, as `machine`."
                )
                raise InputError(f"The beam {beam.name!r} of the plan {self.label!r} {found[0]}.{remedy}")
            assert beam.geometry and beam.mu
            jaws_mm = beam.jaws_mm.clip(-machine.mlc.travel_mm, machine.mlc.travel_mm)
            parts = beam.geometry, beam.mu * beam.shares, beam.leaves_mm, jaws_mm
            beams.append(
                Segments(*parts)
                if beam.technique == "step-and-shoot"
                else DynamicBeam(*parts, beam.gantry_deg)
            )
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
        listed = dataset.get("BeamSequence") or dataset.get("IonBeamSequence") or []
        if given.keys() - {int(beam.BeamNumber) for beam in listed}:
            raise ValueError("it lists beams that it does not hold")
        beams = [
            _beam(
                beam,
                given.get(int(beam.BeamNumber)),
                positions.get(text(beam, "ReferencedPatientSetupNumber"))
                or next(iter(positions.values()), "HFS"),
            )
            for beam in listed
            if text(beam, "TreatmentDeliveryType") in ("", "TREATMENT")
            and (not given or int(beam.BeamNumber) in given)
        ]
        # Some systems type their setup fields as treatment beams, and give them no MU.
        has_mu = any(beam.mu for beam in beams)
        treating = (
            beam for beam in beams if beam.mu or (beam.mu is None and (len(beam.shares) > 1 or not has_mu))
        )
        doses = (
            _number(each, "TargetPrescriptionDose") for each in dataset.get("DoseReferenceSequence") or []
        )
        return ForeignPlan(
            label=text(dataset, "RTPlanLabel"),
            uid=file.uid,
            patient_id=text(dataset, "PatientID"),
            frame_uid=text(dataset, "FrameOfReferenceUID"),
            fractions=int(text(groups[0], "NumberOfFractionsPlanned") or 0) or None,
            prescriptions_gy=tuple(gy for gy in doses if gy),
            beams=tuple(treating),
        )


def _beam(beam: Dataset, mu: float | None, position: str) -> ForeignBeam:
    points = beam.get("ControlPointSequence") or beam.IonControlPointSequence
    devices = beam.get("BeamLimitingDeviceSequence") or []
    layers = [device for device in devices if text(device, "RTBeamLimitingDeviceType").startswith("MLC")]
    # A control point states only what changes.
    now, states = {"X": WIDE_OPEN_MM, "Y": WIDE_OPEN_MM, "MLCX": np.empty(0)}, []
    for point in points:
        now |= {kind.removeprefix("ASYM"): mm for kind, mm in _positions(point)}
        states.append(np.concatenate([now["X"], now["Y"], now["MLCX"]]))
    positions, angles = np.array(states), _gantry_deg(points)
    weights = np.array([_number(point, "CumulativeMetersetWeight") or 0.0 for point in points])
    if (
        not np.isfinite([*positions.ravel(), *angles, mu or 0]).all()
        or not (np.diff(weights) >= 0).all()
        or (mu or 0) < 0
    ):
        raise ValueError("a position is not a number, or the meterset runs backwards")
    on = np.flatnonzero(np.diff(weights) > 0)
    if "IonControlPointSequence" in beam:
        technique = "particle"
    elif np.ptp(angles) > 0:
        technique = "arc"
    elif np.abs(positions[on + 1] - positions[on]).max(initial=0) > 0.05:
        technique = "sliding window"
    else:
        technique = "step-and-shoot" if layers else "open field"
    shares = np.diff(weights) / (_number(beam, "FinalCumulativeMetersetWeight") or weights[-1] or 1)
    if technique not in ("arc", "sliding window"):
        shares, positions = shares[on], positions[on]

    isocenter, sad_mm = (
        decimals(points[0], "IsocenterPosition"),
        _number(beam, "SourceAxisDistance") or 1000.0,
    )
    collimator, couch = (
        (_number(points[0], key) or 0.0) % 360 for key in ("BeamLimitingDeviceAngle", "PatientSupportAngle")
    )
    modifiers = [
        name.lower()
        for name in ("Wedges", "Compensators", "Boli", "Blocks")
        if _number(beam, f"NumberOf{name}")
    ]
    modes = beam.get("PrimaryFluenceModeSequence") or []
    return ForeignBeam(
        name=text(beam, "BeamName") or text(beam, "BeamNumber"),
        machine=text(beam, "TreatmentMachineName"),
        radiation=text(beam, "RadiationType"),
        energy=_number(points[0], "NominalBeamEnergy"),
        flattened=not any(text(mode, "FluenceMode") == "NON_STANDARD" for mode in modes),
        technique=technique,
        geometry=Beam(
            float(angles[0]), collimator, couch, as_point(isocenter), cast(Position, position), sad_mm
        )
        if len(isocenter) == 3
        else None,
        mu=mu,
        modifiers=(*modifiers, *["an applicator"] * bool(beam.get("ApplicatorSequence"))),
        obstacles=tuple(
            _obstacles(beam, points, [text(layer, "RTBeamLimitingDeviceType") for layer in layers])
        ),
        boundaries_mm=decimals(layers[0], "LeafPositionBoundaries") if len(layers) == 1 else np.empty(0),
        shares=shares,
        leaves_mm=positions[:, 4:].reshape(len(positions), 2, len(now["MLCX"]) // 2).transpose(0, 2, 1),
        jaws_mm=positions[:, :4],
        gantry_deg=angles,
    )


def _positions(point: Dataset) -> Iterator[tuple[str, Floats]]:
    """By kind of device. Where it can, it spares pydicom making an object of each."""
    if (items := unpacked(point, "BeamLimitingDevicePositionSequence")) is None:
        for device in point.get("BeamLimitingDevicePositionSequence") or []:
            yield text(device, "RTBeamLimitingDeviceType"), decimals(device, "LeafJawPositions")
    for each in items or []:
        kind = (each.get("RTBeamLimitingDeviceType") or b"").decode("latin-1").strip(" \0")
        yield kind, as_decimals(each.get("LeafJawPositions"))


def _gantry_deg(points: Sequence[Dataset]) -> Floats:
    """The direction decides which way round a long step goes. A short one goes the short way."""
    angles, direction = [(_number(points[0], "GantryAngle") or 0.0) % 360], ""
    for before, point in pairwise(points):
        direction, angle = text(before, "GantryRotationDirection") or direction, _number(point, "GantryAngle")
        step = 0.0 if angle is None else round((angle - angles[-1] + 180) % 360 - 180, 9)
        sign = {"CW": 1, "CC": -1}.get(direction, 0)
        if angle is not None and sign and sign * step <= 0 and (abs(step) > 20 or len(points) == 2):
            step += 360 * sign
        angles.append(angles[-1] + step)
    return np.array(angles)


def _obstacles(beam: Dataset, points: Sequence[Dataset], layers: list[str]) -> Iterator[str]:
    if len(layers) > 1:
        yield (
            f"has {'two' if len(layers) == 2 else len(layers)} layers of leaves ({', '.join(layers)}), and "
            "only one can be modelled"
        )
    elif layers and layers != ["MLCX"]:
        yield f"has leaves of the kind {layers[0]}, and only those that travel along X (MLCX) can be modelled"
    if beam.get("EnhancedRTBeamLimitingDeviceSequence"):
        yield "describes its leaves as enhanced devices, which cannot be read"
    stated = [{keyword_for_tag(tag) for tag in point.keys()} for point in points]  # noqa: SIM118

    def stating(keyword: str) -> list[Dataset]:
        return [point for point, keywords in zip(points, stated, strict=True) if keyword in keywords]

    for keyword, tilt in _TILTS.items():
        angles = [float(point[keyword].value or 0) for point in stating(keyword)]
        if (worst := max((abs((angle + 180) % 360 - 180) for angle in angles), default=0)) > 0.05:
            yield f"has {tilt} by {worst:g} degrees, which cannot be modelled"
    for keyword, name in _STEADY.items():
        if len({tuple(decimals(point, keyword).round(2)) for point in stating(keyword)} - {()}) > 1:
            yield f"changes its {name} while it is on"
    if (unit := text(beam, "PrimaryDosimeterUnit")) not in ("", "MU", "NP"):
        yield f"is metered in {unit}, not MU"


def _number(dataset: Dataset, keyword: str) -> float | None:
    values = decimals(dataset, keyword)
    return float(values[0]) if len(values) else None
