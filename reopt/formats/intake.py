"""Finding the one image, structure set or plan that is meant, in whatever a clinic exported."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import ON_SLICE_MM, Structure
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt.formats import masks
from reopt.formats.dicom.catalog import Catalog, DicomFile, listed, text
from reopt.formats.dicom.ct import Scan, read_ct
from reopt.formats.dicom.rtdose import part_of_plan, read_rtdose
from reopt.formats.dicom.rtstruct import read_rtstruct
from reopt.formats.drawing import Drawing
from reopt.formats.sources import Source, unpacked
from reopt.formats.volumes import read_volume, volume_stem


def catalog_of(sources: Sequence[Source]) -> Catalog:
    catalog = Catalog.of(unpacked(sources))
    catalog.require_whole()
    return catalog


def find_scan(catalog: Catalog, wanted: str = "", drawn_on: str = "") -> Scan:
    """`drawn_on` is the series that the structure set refers to, which settles a choice."""
    series = catalog.series()
    if not series:
        if volumes := [s for s in masks.images_among(catalog.others) if wanted in ("", s.name)]:
            if len(volumes) > 1:
                raise InputError(
                    f"The image could be {listed([s.name for s in volumes])}. "
                    "Name it ct.nii.gz or ct.nrrd, or choose with `series`."
                )
            return masks.read_image(volumes[0])
        raise no_image(catalog)
    if not wanted and (drawn_on in series or len(series) == 1):
        return read_ct(series.get(drawn_on) or next(iter(series.values())))
    named = [
        files
        for uid, files in series.items()
        if wanted and wanted in (uid, text(files[0].dataset, "SeriesDescription"))
    ]
    if len(named) == 1:
        return read_ct(named[0])
    choices = "; ".join(
        f"{uid} ({text(f[0].dataset, 'SeriesDescription')!r}, {len(f)} slices)"
        for uid, f in list(series.items())[:20]
    )
    cause = f"No single CT series is {wanted!r}" if wanted else "There are several CT series"
    raise InputError(f"{cause}: {choices}. Choose one with `series`, by its UID.")


def no_image(catalog: Catalog) -> InputError:
    if catalog.series("MR"):
        return InputError("The image is MR, and dose needs CT numbers. Send a CT or a cone-beam CT.")
    return InputError(catalog.absence("CT series"))


def find_drawing(catalog: Catalog, wanted: str = "", series_uid: str = "") -> Drawing:
    files = catalog.of_kind("RTSTRUCT")
    if not files and (volumes := masks.masks_among(catalog.others)):
        return masks.read_masks(volumes)
    if len(files) > 1 and series_uid and not wanted:
        files = [file for file in files if read_rtstruct(file).series_uid == series_uid] or files
    return read_rtstruct(choose(catalog, files, wanted, "structure set", "`structure_set`"))


def find_dose(catalog: Catalog) -> tuple[Grid, Floats, str, str]:
    """With its frame of reference, if stated; and what it is the dose of, unless of a whole plan."""
    volumes = [source for source in catalog.others if volume_stem(source.name)]
    if len(volumes) == 1 and not catalog.of_kind("RTDOSE"):
        grid, values = read_volume(volumes[0])
        return grid, values.astype(np.float32), "", ""
    file = choose(catalog, catalog.of_kind("RTDOSE"), "", "dose", "its path")
    return *read_rtdose(file), text(file.dataset, "FrameOfReferenceUID"), part_of_plan(file)


def choose(catalog: Catalog, files: Sequence[DicomFile], wanted: str, kind: str, option: str) -> DicomFile:
    if not files:
        raise InputError(catalog.absence(kind))
    named = [file for file in files if wanted in ("", file.name, file.name.rpartition("/")[2], file.uid)]
    if len(named) != 1:
        cause = f"No single {kind} is {wanted!r}. There are" if wanted else f"There is more than one {kind}:"
        raise InputError(f"{cause} {listed([file.name for file in files], 20)}. Choose one with {option}.")
    return named[0]


def missing_slices(image: Image, targets: Sequence[Structure]) -> list[Finding]:
    """A gap that stands alone, or that a target is drawn in, is a lost slice and not a thick one."""
    z, planes_mm = image.slices_mm, np.concatenate([each.planes_mm for each in targets])
    gaps, findings = np.diff(z), []
    beside = np.maximum(np.r_[0, gaps[:-1]], np.r_[gaps[1:], 0])
    for low, high, gap, neighbour in zip(z[:-1], z[1:], gaps, beside, strict=True):
        drawn_within = ((planes_mm > low + ON_SLICE_MM) & (planes_mm < high - ON_SLICE_MM)).any()
        if gap > 1.5 * neighbour or gap > 4.5 * gaps.min() or (drawn_within and gap > 1.5 * gaps.min()):
            where = f"between z = {low:.1f} and {high:.1f} mm"
            away_mm = min(max(each.edges_mm[0] - high, low - each.edges_mm[-1]) for each in targets)
            if away_mm < 5:
                raise InputError(
                    f"CT slices are missing through the target, {where}. Export the whole series."
                )
            words = f"CT slices are missing {where}, away from the target. The gap is interpolated."
            findings.append((review if away_mm < 25 else note)("input", words))
    return findings


def lost_slices(drawing: Drawing, image: Image) -> Iterator[Finding]:
    """Slices that the structures are drawn on, and that the image lacks."""
    if not len(z := drawing.planes_mm):
        return
    lost = z[np.abs(z[:, None] - image.slices_mm).min(axis=1) > ON_SLICE_MM]
    beyond = (lost < image.slices_mm[0]) | (lost > image.slices_mm[-1])
    if len(lost := lost if len(lost) < len(z) / 2 else lost[beyond & (len(lost) < len(z))]):
        yield review(
            "input",
            f"{len(lost)} slices that the structures are drawn on are missing from the CT, between z = "
            f"{lost[0]:.1f} "
            f"and {lost[-1]:.1f} mm. Export the whole series.",
        )


def passed_over(drawing: Drawing, names: Mapping[str, str]) -> Iterator[Finding]:
    """A structure of type CTV that plays no role. If the chosen one has that type too, a larger one."""
    unused = [
        name for name in drawing.contours if drawing.kinds.get(name) == "CTV" and name not in names.values()
    ]
    if "ctv" in names and drawing.kinds.get(names["ctv"]) == "CTV":
        own = _area_mm2(drawing, names["ctv"])
        unused = [name for name in unused if _area_mm2(drawing, name) > 1.1 * own]
    if unused and "ctv" in names:
        yield review(
            "input",
            f"The CTV is {names['ctv']!r}, though the set has one of type CTV that goes unused: "
            f"{listed(unused)}. To use "
            "that, give `roles={'ctv': NAME}`.",
            "ctv",
        )


def _area_mm2(drawing: Drawing, name: str) -> float:
    """Of all its outlines; none if they are unsound, for only a structure that is used has to be sound."""
    with suppress(InputError):
        return float(drawing.structure(name, None).areas_mm2.sum())
    return 0.0
