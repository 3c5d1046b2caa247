"""What a heap of files holds. Whatever cannot be read is said, and the rest is read all the same."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.roles import SPELLINGS, candidates
from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog, DicomFile, text
from reopt.formats.dicom.ct import read_ct
from reopt.formats.dicom.rtdose import read_rtdose
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.dicom.rtstruct import read_rtstruct
from reopt.formats.dicom.seg import read_seg
from reopt.formats.drawing import Drawing, joined
from reopt.formats.intake import slices_in
from reopt.formats.masks import images_among, masks_among, read_masks
from reopt.formats.sources import Source, unpacked
from reopt.formats.volumes import read_volume, volume_stem
from reopt.formats.workspace import read_workspace, workspaces_among
from reopt.library.anatomy import anatomy_in
from reopt.library.planning_anatomy import as_drawn, assign_roles
from reopt.protocol.schema import Protocol, parse_protocol

Entry = dict[str, Any]


def inspect_files(sources: Sequence[Source], protocol: Protocol) -> dict[str, list[Any]]:
    catalog = Catalog.of(unpacked(sources))
    found: dict[str, list[Any]] = {
        key: []
        for key in (
            "series",
            "structure_sets",
            "plans",
            "doses",
            "volumes",
            "protocols",
            "other",
            "obstacles",
            "findings",
            "warnings",
        )
    }

    @contextmanager
    def entry(kind: str, **known: Any) -> Iterator[Entry]:
        found[kind].append(known)
        try:
            yield known
        except InputError as error:
            known["problem"] = str(error)

    for modality in "CT", "MR":
        for uid, files in catalog.series(modality).items():
            with entry(
                "series",
                modality=modality,
                uid=uid,
                description=text(files[0].dataset, "SeriesDescription"),
                slices=len(files),
            ) as each:
                if modality == "CT":
                    scan = read_ct(files)
                    each |= {
                        "patient_id": scan.origin.patient_id,
                        "position": scan.image.position,
                        **_grid(scan.image.grid),
                    }
    readers: dict[str, tuple[str, Callable[[DicomFile], Entry]]] = {
        "RTSTRUCT": ("structure_sets", lambda file: _structure_set(read_rtstruct(file), protocol)),
        "SEG": ("structure_sets", lambda file: _structure_set(read_seg(file, slices_in(catalog)), protocol)),
        "RTPLAN": ("plans", _plan),
        "RTDOSE": ("doses", _dose),
    }
    for kind, (key, read) in readers.items():
        for file in catalog.of_kind(kind):
            with entry(key, file=file.name, modality=kind) as each:
                each |= read(file)
    others: Counter[str] = Counter(
        file.kind for file in catalog.files if file.kind not in ("CT", "MR", *readers)
    )
    for source in catalog.others:
        if volume_stem(source.name):
            with entry("volumes", file=source.name) as each:
                grid, values = read_volume(source)
                each |= _grid(grid) | {"values": [float(values.min()), float(values.max())]}
        elif workspaces_among([source]):
            with entry("structure_sets", file=source.name) as each:
                workspace = read_workspace(source)
                each |= {
                    "matrix": list(workspace.imported.matrix.entries.shape),
                    "gantry_deg": [b.gantry_deg for b in workspace.imported.beams],
                }
                each |= _grid(workspace.imported.grid) | {
                    "structures": _structures(workspace.drawing, protocol)
                }
        elif source.name.lower().endswith(".toml"):
            with entry("protocols", file=source.name) as each:
                parsed = parse_protocol(source.content)
                each |= {
                    "name": parsed.name,
                    "dose_gy": parsed.dose_gy,
                    "fractions": parsed.fractions,
                    "goals": len(parsed.goals),
                }
        else:
            others["not DICOM"] += 1
    images = [] if catalog.series() else images_among(catalog.others)
    for each in found["volumes"]:
        each["may_be_image"] = any(image.name == each["file"] for image in images)
    masks = [each for each in masks_among(catalog.others) if [each] != images]
    if masks and not (catalog.of_kind("RTSTRUCT") or catalog.of_kind("SEG")):
        try:
            by_file = read_masks(masks, catalog.others)
        except InputError as error:
            found["structure_sets"].append({"file": "masks", "problem": str(error)})
        else:
            whole = joined(list(by_file.values()))
            for name, drawing in ({"masks": whole} if whole else by_file).items():
                found["structure_sets"].append({"file": name, "structures": _structures(drawing, protocol)})
    found["other"] = [{"kind": kind, "files": count} for kind, count in others.items()]
    try:
        catalog.require_whole()
        anatomy = anatomy_in(catalog, {})
        findings = assign_roles(anatomy, as_drawn(anatomy, protocol)).findings
        found |= {"findings": [vars(each) for each in findings], "warnings": [each.text for each in findings]}
    except InputError as error:
        found["obstacles"] = str(error).splitlines()
    return found


def _grid(grid: Grid) -> Entry:
    return {"voxels": list(grid.shape[::-1]), "spacing_mm": [round(mm, 3) for mm in grid.spacing_mm]}


def _structure_set(drawing: Drawing, protocol: Protocol) -> Entry:
    return {"drawn_on": drawing.series_uid, "structures": _structures(drawing, protocol)}


def _structures(drawing: Drawing, protocol: Protocol) -> list[Entry]:
    rows = []
    for name in drawing.names:
        roles = (
            ["body"]
            if name in drawing.external
            else [role for role in (*SPELLINGS, *protocol.roles) if candidates(role, [name])]
        )
        row: Entry = {"name": name, "role": roles[0] if roles else None, "cc": 0.0, "problem": None}
        try:
            row["cc"] = round(drawing.structure(name, None).volume_cc, 2) if name in drawing.contours else 0.0
        except InputError as error:
            row |= {"cc": None, "problem": str(error)}
        rows.append(row)
    return rows


def _plan(file: DicomFile) -> Entry:
    plan = read_rtplan(file)
    beams = [
        {
            "name": beam.name,
            "machine": beam.machine,
            "radiation": beam.radiation,
            "energy": beam.energy,
            "technique": beam.technique,
            "gantry_deg": beam.geometry.gantry_deg if beam.geometry else None,
            "arc_deg": round(float(np.abs(np.diff(beam.gantry_deg)).sum()), 1),
            "segments": len(beam.shares),
            "monitor_units": beam.mu,
            "problem": "; ".join(beam.obstacles) or None,
        }
        for beam in plan.beams
    ]
    return {"label": plan.label, "fractions": plan.fractions, "beams": beams}


def _dose(file: DicomFile) -> Entry:
    grid, gy = read_rtdose(file)
    return _grid(grid) | {
        "max_gy": round(float(gy.max()), 3),
        "sums": text(file.dataset, "DoseSummationType"),
    }
