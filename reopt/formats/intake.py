"""Finding the one image, structure set or plan that is meant, in whatever a clinic exported."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import ON_SLICE_MM, Structure, by_plane
from reopt.arrays import Floats
from reopt.errors import Ambiguous, InputError
from reopt.findings import Finding, note, review
from reopt.formats import masks
from reopt.formats.dicom.catalog import Catalog, DicomFile, listed, text
from reopt.formats.dicom.ct import Scan, read_ct
from reopt.formats.dicom.rtdose import part_of_plan, read_rtdose
from reopt.formats.dicom.rtstruct import read_rtstruct
from reopt.formats.dicom.seg import Slices, read_seg
from reopt.formats.drawing import Drawing, joined
from reopt.formats.sources import Source, unpacked
from reopt.formats.volumes import open_volume, volume_stem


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
                raise Ambiguous(
                    f"The image could be {listed([s.name for s in volumes])}. "
                    "Name it ct.nii.gz or ct.nrrd, or choose with `series`.",
                    "series",
                    {s.name: s.name for s in volumes},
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
    choices = {
        uid: f"{text(f[0].dataset, 'SeriesDescription')!r}, {len(f)} slices" for uid, f in series.items()
    }
    each = "; ".join(f"{uid} ({words})" for uid, words in list(choices.items())[:20])
    cause = f"No single CT series is {wanted!r}" if wanted else "There are several CT series"
    raise Ambiguous(f"{cause}: {each}. Choose one with `series`, by its UID.", "series", choices)


def no_image(catalog: Catalog) -> InputError:
    if catalog.series("MR"):
        return InputError("The image is MR, and dose needs CT numbers. Send a CT or a cone-beam CT.")
    return InputError(catalog.absence("CT series"))


def find_drawing(catalog: Catalog, wanted: str = "", series: str = "", image: Image | None = None) -> Drawing:
    """An RTSTRUCT, or else segmentations, or else masks; `wanted` may name any of them.

    `series` names the image that it is for, and `image` is that one if it is not in the catalog.
    """
    sets, segmentations = catalog.of_kind("RTSTRUCT"), catalog.of_kind("SEG")
    volumes = [each for each in masks.masks_among(catalog.others) if each.name != series]
    if chosen := [each for each in volumes if wanted in (each.name, each.name.rpartition("/")[2])]:
        return _one_set(masks.read_masks(chosen, catalog.others))
    if volumes and not (sets or segmentations):
        return _one_set(masks.read_masks(volumes, catalog.others))

    def read(file: DicomFile) -> Drawing:
        return read_rtstruct(file) if file.kind == "RTSTRUCT" else read_seg(file, slices_in(catalog, image))

    files = [*sets, *segmentations] if wanted else sets or segmentations
    if len(files) > 1 and not wanted:
        files = [file for file in files if series and read(file).series_uid == series] or files
        if not sets and (whole := joined([read(file) for file in files])):
            return whole
    return read(choose(catalog, files, wanted, "structure set", "`structure_set`"))


def slices_in(catalog: Catalog, image: Image | None = None) -> list[Slices]:
    found = []
    for files in catalog.series().values():
        with suppress(InputError):  # only the series that is used has to be sound
            found.append(Slices.of(files[len(files) // 2]))
    if image:
        grid = image.grid
        found.append(Slices(grid.shape[1:], np.diag(grid.spacing_mm)[:, :2], np.array(grid.origin_mm[:2])))
    return found


def _one_set(by_file: Mapping[str, Drawing]) -> Drawing:
    if whole := joined(list(by_file.values())):
        return whole
    maps = [name for name, each in by_file.items() if len(each.names) > 1]
    remedy = f", or choose among {listed(maps, 20)} with `structure_set`" if maps else ""
    text = f"Two masks have the same name. Send one set of masks{remedy}."
    raise Ambiguous(text, "structure_set", {name: name for name in maps})


def find_dose(catalog: Catalog) -> tuple[Grid, Floats, str, list[Finding]]:
    """With its frame of reference, if stated."""
    volumes = [source for source in catalog.others if volume_stem(source.name)]
    if len(volumes) == 1 and not catalog.of_kind("RTDOSE"):
        grid, values = (volume := open_volume(volumes[0])).image()
        return grid, values.astype(np.float32), "", list(volume.findings)
    file = choose(catalog, catalog.of_kind("RTDOSE"), "", "dose", "its path")
    grid, gy = read_rtdose(file)
    words = (
        part := part_of_plan(file)
    ) and f"The dose is {part}, not the whole course's. So are these figures."
    return grid, gy, text(file.dataset, "FrameOfReferenceUID"), [review("input", words)] if words else []


def choose(catalog: Catalog, files: Sequence[DicomFile], wanted: str, kind: str, option: str) -> DicomFile:
    if not files:
        raise InputError(catalog.absence(kind))
    named = [file for file in files if wanted in ("", file.name, file.name.rpartition("/")[2], file.uid)]
    if len(named) != 1:
        cause = f"No single {kind} is {wanted!r}. There are" if wanted else f"There is more than one {kind}:"
        names = [file.name for file in files]
        words = f"{cause} {listed(names, 20)}. Choose one with {option}."
        raise Ambiguous(words, option.strip("`"), {name: name for name in names})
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


def lost_slices(drawn: Sequence[Structure], image: Image) -> Iterator[Finding]:
    """Slices that the patient's own structures are drawn on, and that the image lacks.

    Between its slices only a wider gap than the others can have held one: contours may be finer than the CT.
    """
    heights = np.array([z for s in drawn for z, plane in zip(s.planes_mm, s.polygons, strict=True) if plane])
    z, slices = heights[[plane[0] for plane in by_plane(heights)]], image.slices_mm
    off = z[np.abs(z[:, None] - slices).min(axis=1) > ON_SLICE_MM]
    gaps = np.diff(slices)
    beyond = (off < slices[0] - 0.51 * gaps[0]) | (off > slices[-1] + 0.51 * gaps[-1])
    in_wide_gap = np.r_[0, gaps, 0][slices.searchsorted(off)] > 1.5 * gaps.min()
    if 0 < len(lost := off[beyond | (in_wide_gap & (len(off) < len(z) / 2))]) < len(z):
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
