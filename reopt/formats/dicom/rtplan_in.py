"""Reading plans: what any plan says of itself, and its beams as we model them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np
from pydicom import Dataset

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Position
from reopt.arrays import Floats
from reopt.delivery.beams import DynamicBeam, PlanBeam, Segments
from reopt.delivery.plan import Plan
from reopt.dose.beams import Beam
from reopt.errors import InputError
from reopt.formats.dicom.catalog import DicomFile, text
from reopt.formats.dicom.packed import Item, decimals, unpacked
from reopt.machine.collimator import Collimator
from reopt.machine.machine import Machine

WIDE_OPEN_MM = np.array([-200.0, 200.0])  # jaws that a plan leaves out
CLOSED_MM, SHADED_MM = 6.0, 1.0  # the widest gap of any closed pair; and what counts as behind a jaw
_TILTS = {"TableTopPitchAngle": "the table top pitched", "TableTopRollAngle": "the table top rolled"}
_TURNS = {"TableTopEccentricAngle": "the table top turned", "GantryPitchAngle": "the gantry pitched"}
_STEADY = {
    "BeamLimitingDeviceAngle": "collimator angle",
    "PatientSupportAngle": "couch angle",
    "NominalBeamEnergy": "energy",
    "IsocenterPosition": "isocentre",
}
_OF_CONTROL_POINTS = (
    *_TILTS,
    *_TURNS,
    *_STEADY,
    "BeamLimitingDevicePositionSequence",
    "RTBeamLimitingDeviceType",
    "LeafJawPositions",
    "CumulativeMetersetWeight",
    "GantryAngle",
    "GantryRotationDirection",
)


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
    tilts: tuple[str, ...]  # those of the obstacles that a couch with pitch and roll can follow
    boli: frozenset[int]  # by their numbers in the structure set
    layers: int
    boundaries_mm: Floats  # of the rows, as a `Collimator` has them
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
    structure_set_uid: str
    dose_references: tuple[tuple[str, float], ...]  # each target's UID, and its prescription

    def on(self, machine: Machine) -> Plan:
        """The plan as we model it, if this machine's model describes it."""
        beams: list[PlanBeam] = []
        for beam in self.beams:
            causes = {
                "has no multileaf collimator": not len(beam.boundaries_mm),
                f"has other leaves than {machine.name}": beam.layers != machine.mlc.layers
                or not _same(beam.boundaries_mm, machine.mlc.boundaries_mm),
                "states no isocentre or no MU": beam.geometry is None or not beam.mu,
                f"has another source distance than {machine.name}": beam.geometry
                and abs(beam.geometry.sad_mm - machine.beam.sad_mm) > 0.5,
            }
            followed = (
                beam.tilts if beam.geometry and machine.couch.allows(beam.geometry.couch_rotation_deg) else ()
            )
            if found := [
                *(each for each in beam.obstacles if each not in followed),
                *beam.unlike(machine),
                *(cause for cause, holds in causes.items() if holds),
            ]:
                remedy = (
                    "" if beam.obstacles or beam.modifiers else " Give its machine's own file, as `machine`."
                )
                raise InputError(f"The beam {beam.name!r} of the plan {self.label!r} {found[0]}.{remedy}")
            assert beam.geometry and beam.mu
            parts = beam.geometry, beam.mu * beam.shares, beam.leaves_mm, _real_jaws(beam, machine.mlc)
            beams.append(
                Segments(*parts)
                if beam.technique == "step-and-shoot"
                else DynamicBeam(*parts, beam.gantry_deg)
            )
        return Plan(tuple(beams))


def _real_jaws(beam: ForeignBeam, mlc: Collimator) -> Floats:
    """Some systems write X jaws for a head that has none. Those that shade no opening are left out."""
    largest = mlc.largest_field_mm
    jaws = beam.jaws_mm.clip(largest[[0, 0, 2, 2]], largest[[1, 1, 3, 3]])
    tips, sides, (x1, x2, y1, y2) = mlc.rows_of(beam.leaves_mm), mlc.boundaries_mm, jaws.T[..., None]
    is_open = (np.diff(tips)[..., 0] > CLOSED_MM) & (sides[1:] > y1) & (sides[:-1] < y2)
    if not (mlc.x_jaws or (is_open & (np.maximum(x1 - tips[..., 0], tips[..., 1] - x2) > SHADED_MM)).any()):
        jaws[:, :2] = largest[:2]
    return jaws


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
        targets = [
            (text(each, "DoseReferenceUID"), gy)
            for each in dataset.get("DoseReferenceSequence") or []
            if (gy := _number(each, "TargetPrescriptionDose"))
        ]
        drawn_in = dataset.get("ReferencedStructureSetSequence") or [Dataset()]
        return ForeignPlan(
            label=text(dataset, "RTPlanLabel"),
            uid=file.uid,
            patient_id=text(dataset, "PatientID"),
            frame_uid=text(dataset, "FrameOfReferenceUID"),
            fractions=int(text(groups[0], "NumberOfFractionsPlanned") or 0) or None,
            prescriptions_gy=tuple(gy for _, gy in targets),
            beams=tuple(treating),
            structure_set_uid=text(drawn_in[0], "ReferencedSOPInstanceUID"),
            dose_references=tuple(each for each in targets if each[0]),
        )


def _beam(beam: Dataset, mu: float | None, position: str) -> ForeignBeam:
    points = unpacked(beam, "ControlPointSequence", _OF_CONTROL_POINTS)
    if not (points := points or unpacked(beam, "IonControlPointSequence", _OF_CONTROL_POINTS)):
        raise ValueError("a beam has no control points")
    devices = beam.get("BeamLimitingDeviceSequence") or []
    layers = [
        (kind, decimals(device, "LeafPositionBoundaries"))
        for device in devices
        if (kind := text(device, "RTBeamLimitingDeviceType")).startswith("MLC")
    ]
    kinds, boundaries_mm = _stacked(layers)
    # A control point states only what changes.
    now, states = {"X": WIDE_OPEN_MM, "Y": WIDE_OPEN_MM}, []
    for point in points:
        for device in point.get("BeamLimitingDevicePositionSequence", []):
            now[device["RTBeamLimitingDeviceType"].removeprefix("ASYM")] = device["LeafJawPositions"]
        states.append(np.concatenate([now["X"], now["Y"], _by_pair([now[kind] for kind in kinds]).ravel()]))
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
        points[0].get("IsocenterPosition", np.empty(0)),
        _number(beam, "SourceAxisDistance") or 1000.0,
    )
    collimator, couch = (
        (_number(points[0], key) or 0.0) % 360 for key in ("BeamLimitingDeviceAngle", "PatientSupportAngle")
    )
    modifiers = [
        name.lower() for name in ("Wedges", "Compensators", "Blocks") if _number(beam, f"NumberOf{name}")
    ]
    boli = frozenset(int(each.ReferencedROINumber) for each in beam.get("ReferencedBolusSequence") or [])
    if (_number(beam, "NumberOfBoli") or 0) > len(boli):
        modifiers.append("a bolus that it does not name")
    pitch, roll = (_signed(_number(points[0], keyword)) for keyword in _TILTS)
    modes = beam.get("PrimaryFluenceModeSequence") or []
    return ForeignBeam(
        name=text(beam, "BeamName") or text(beam, "BeamNumber"),
        machine=text(beam, "TreatmentMachineName"),
        radiation=text(beam, "RadiationType"),
        energy=_number(points[0], "NominalBeamEnergy"),
        flattened=not any(text(mode, "FluenceMode") == "NON_STANDARD" for mode in modes),
        technique=technique,
        geometry=Beam(
            float(angles[0]),
            collimator,
            couch,
            as_point(isocenter),
            cast(Position, position),
            sad_mm,
            (pitch, roll, 0.0),
        )
        if len(isocenter) == 3
        else None,
        mu=mu,
        modifiers=(*modifiers, *["an applicator"] * bool(beam.get("ApplicatorSequence"))),
        obstacles=tuple(_obstacles(beam, points, [] if kinds else [kind for kind, _ in layers])),
        tilts=tuple(
            _angled(tilt, abs(deg)) for tilt, deg in zip(_TILTS.values(), (pitch, roll), strict=True)
        ),
        boli=boli,
        layers=len(kinds),
        boundaries_mm=boundaries_mm,
        shares=shares,
        leaves_mm=positions[:, 4:].reshape(len(positions), len(states[0]) // 2 - 2, 2),
        jaws_mm=positions[:, :4],
        gantry_deg=angles,
    )


def _stacked(layers: Sequence[tuple[str, Floats]]) -> tuple[list[str], Floats]:
    """Those that we can model, in the order of their first pairs; and the sides of their rows."""
    kinds = sorted(kind for kind, _ in layers)
    if kinds == ["MLCX"]:
        return kinds, layers[0][1]
    if kinds == ["MLCX1", "MLCX2"]:
        (inner, narrow), (outer, wide) = sorted(layers, key=lambda layer: len(layer[1]))
        if len(wide) == len(narrow) + 1 and (wide[:-1] < narrow).all() and (narrow < wide[1:]).all():
            return [outer, inner], np.sort(np.r_[narrow, wide])[1:-1]
    return [], np.empty(0)


def _by_pair(layers: Sequence[Floats]) -> Floats:
    """As (pair, bank), with the layers by turns. DICOM lists one bank and then the other."""
    leaves = np.empty((sum(map(len, layers)) // 2, 2))
    for n, each in enumerate(layers):
        leaves[n :: len(layers)] = each.reshape(2, -1).T
    return leaves


def _gantry_deg(points: Sequence[Item]) -> Floats:
    """The direction decides which way round a long step goes. A short one goes the short way."""
    angles, direction = [(_number(points[0], "GantryAngle") or 0.0) % 360], ""
    for before, point in pairwise(points):
        direction, angle = before.get("GantryRotationDirection") or direction, _number(point, "GantryAngle")
        step = 0.0 if angle is None else round((angle - angles[-1] + 180) % 360 - 180, 9)
        sign = {"CW": 1, "CC": -1}.get(direction, 0)
        if angle is not None and sign and sign * step <= 0 and (abs(step) > 20 or len(points) == 2):
            step += 360 * sign
        angles.append(angles[-1] + step)
    return np.array(angles)


def _obstacles(beam: Dataset, points: Sequence[Item], layers: list[str]) -> Iterator[str]:
    """`layers` are those of leaves that we cannot model."""
    if len(layers) > 1:
        yield (
            f"has {len(layers)} layers of leaves ({', '.join(layers)}), and only one, or two that are "
            "staggered, can be modelled"
        )
    elif layers:
        yield f"has leaves of the kind {layers[0]}, and only those that travel along X (MLCX) can be modelled"
    if beam.get("EnhancedRTBeamLimitingDeviceSequence"):
        yield "describes its leaves as enhanced devices, which cannot be read"
    for keyword, tilt in (_TURNS | _TILTS).items():
        angles = [_signed(_number(point, keyword)) for point in points if keyword in point]
        if worst := max(map(abs, angles), default=0):
            yield _angled(tilt, worst)
            if len({_signed(_number(points[0], keyword)), *angles}) > 1:
                yield f"has {tilt} while it is on"
    for keyword, name in _STEADY.items():
        values = [point[keyword] for point in points if len(point.get(keyword, ()))]
        if any(not _same(each, values[0]) for each in values):
            yield f"changes its {name} while it is on"
    if (unit := text(beam, "PrimaryDosimeterUnit")) not in ("", "MU", "NP"):
        yield f"is metered in {unit}, not MU"


def _signed(angle_deg: float | None) -> float:
    """From -180 to 180, and zero if it is as good as that."""
    signed = round((float(angle_deg or 0) + 180) % 360 - 180, 4)
    return signed if abs(signed) > 0.05 else 0.0


def _angled(tilt: str, angle_deg: float) -> str:
    return f"has {tilt} by {angle_deg:g} degrees, which cannot be modelled"


def _same(one: Floats, other: Floats) -> bool:
    """To a hundredth."""
    return one.shape == other.shape and np.allclose(one, other, rtol=0, atol=0.01)


def _number(item: Dataset | Item, keyword: str) -> float | None:
    values = decimals(item, keyword) if isinstance(item, Dataset) else item.get(keyword, ())
    return float(values[0]) if len(values) else None
