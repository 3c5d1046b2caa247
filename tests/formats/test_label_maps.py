"""Contours as auto-contouring tools and 3D Slicer save them, and volumes on other axes than the patient's."""

import gzip
import io
import json

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid
from scipy.spatial.transform import Rotation

import reopt
from reopt.errors import Ambiguous, InputError
from reopt.formats.dicom.origin import item, new_object, to_bytes
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.sources import Source
from reopt.library.inspection import inspect_files
from reopt.protocol.schema import load_protocol, parse_protocol
from tests.formats.edits import read, with_structure
from tests.shapes import COARSE, reviews, square

NAMES = {
    "ctv": "Prostate",
    "rectum": "Rectum",
    "bladder": "Bladder",
    "femur_left": "Femur_L",
    "femur_right": "Femur_R",
}


class Masks:
    """The pelvis's organs on its CT's voxels, where none overlaps another, in each kind of file."""

    def __init__(self, pelvis, origin):
        (self.image, structures), self.origin = pelvis, origin
        self.grid, self.labels = self.image.grid, np.zeros(self.image.hu.shape, np.uint8)
        for value, role in enumerate(NAMES, 1):
            self.labels[structures[role].mask(self.grid)] = value
        self.each = {name: self.labels == value for value, name in enumerate(NAMES.values(), 1)}
        self.affine = np.r_[np.c_[np.diag(self.grid.spacing_mm), self.grid.origin_mm], [[0, 0, 0, 1]]]

    def nifti(self, name, values, affine=None, qform=None, extension=b""):
        image = nibabel.Nifti1Image(values.T.astype(np.int16), None)
        image.set_sform(np.diag([-1, -1, 1, 1]) @ (self.affine if affine is None else affine), 2)
        if qform is not None:
            image.set_qform(np.diag([-1, -1, 1, 1]) @ qform, 1)
        if extension:
            image.header.extensions.append(nibabel.nifti1.Nifti1Extension(0, extension))
        return Source(name, image.to_bytes())

    def niftis(self, affine=None):
        volumes = {"ct": self.image.hu} | self.each
        return [self.nifti(f"{name}.nii", values, affine) for name, values in volumes.items()]

    def slicer(self, layers, segments, name="Segmentation.seg.nrrd"):
        """Cropped to what it holds, as Slicer does."""
        used = np.argwhere(np.any(layers, axis=0))
        values = np.stack(layers, axis=-1)[tuple(map(slice, used.min(axis=0), used.max(axis=0) + 1))]
        corner = ",".join(map(str, (self.affine @ [*used.min(axis=0)[::-1], 1])[:3]))
        fields = "".join(f"Segment{n}_{k}:={v}\n" for n, each in enumerate(segments) for k, v in each.items())
        head = (
            "NRRD0004\ntype: uchar\ndimension: 4\nspace: left-posterior-superior\nencoding: gzip\n"
            f"sizes: {len(layers)} {' '.join(map(str, values.shape[2::-1]))}\n"
            "kinds: list domain domain domain\n"
            "space directions: none ({},0,0) (0,{},0) (0,0,{})\n".format(*self.grid.spacing_mm)
            + f"space origin: ({corner})\n{fields}\n"
        )
        return Source(name, head.encode() + gzip.compress(values.astype(np.uint8).tobytes(), 1))

    def seg(self, kind="BINARY", names=None, axes=(0, 1, 2), geometry=True):
        """`axes` are the patient's along a row, along a column, and from frame to frame."""
        names = names or list(self.each)
        dataset = new_object(self.origin, uid.SegmentationStorage, "SEG")
        volumes = [self.labels] if kind == "LABELMAP" else [self.each[name] for name in names]
        frames = [
            (number, k, plane)
            for number, volume in enumerate(volumes, 1)
            for k, plane in enumerate(volume.T.transpose(axes).T)
            if plane.any()
        ][::-1]
        pixels, bits = np.array([plane for *_, plane in frames], np.uint8), 1 if kind == "BINARY" else 8
        if kind == "FRACTIONAL":
            pixels, dataset.MaximumFractionalValue = 30 + 40 * pixels, 100
        dataset.add_new(
            "PixelData", "OB", pydicom.pixels.pack_bits(pixels) if bits == 1 else pixels.tobytes()
        )
        dataset.NumberOfFrames, dataset.Rows, dataset.Columns = pixels.shape
        dataset.BitsAllocated = dataset.BitsStored = bits
        dataset.SegmentationType = kind
        dataset.SegmentSequence = [
            item(SegmentNumber=n, SegmentLabel=name) for n, name in enumerate(names, 1)
        ]
        dataset.PerFrameFunctionalGroupsSequence = [
            item(
                SegmentIdentificationSequence=[item(ReferencedSegmentNumber=number)],
                PlanePositionSequence=[
                    item(ImagePositionPatient=self.affine[:3, 3] + k * self.affine[:3, axes[2]])
                ],
            )
            for number, k, _ in frames
        ]
        if geometry:
            cosines, spacing = np.eye(3)[list(axes[:2])].ravel(), np.take(self.grid.spacing_mm, axes[1::-1])
            dataset.SharedFunctionalGroupsSequence = [
                item(
                    PlaneOrientationSequence=[item(ImageOrientationPatient=cosines)],
                    PixelMeasuresSequence=[item(PixelSpacing=spacing)],
                )
            ]
        return Source(f"{names[0]}-{len(names)}.dcm", to_bytes(dataset))

    def check(self, structures, turn=None):
        for role, name in NAMES.items():
            voxels = np.flatnonzero(self.each[name])
            centre_mm = self.grid.centres_mm(voxels).mean(axis=0)
            assert structures[role].volume_cc == pytest.approx(len(voxels) * self.grid.voxel_cc, rel=0.03)
            assert structures[role].centroid_mm == pytest.approx(
                centre_mm if turn is None else turn @ centre_mm, abs=0.3
            )


@pytest.fixture(scope="module")
def masks(pelvis, origin):
    return Masks(pelvis, origin)


def with_table(name, head, line):
    text = head + "".join(line.format(n, each) for n, each in enumerate(NAMES.values(), 1))
    return lambda m: [m.nifti("labels.nii", m.labels), Source(name, text.encode())]


def caret(m):
    rows = (f'<Label Key="{n}" Red="1"><![CDATA[{name}]]></Label>' for n, name in enumerate(m.each, 1))
    return [m.nifti("all.nii", m.labels, extension=f"<LabelTable>{''.join(rows)}</LabelTable>".encode())]


def two_layers(m):
    segments = [{"Name": name, "Layer": 1, "LabelValue": n} for n, name in enumerate(m.each, 1)]
    others = [{"Name": "All", "Layer": 0, "LabelValue": 1}, {"Name": "Urethra", "Layer": 0, "LabelValue": 2}]
    return [m.slicer([m.labels > 0, m.labels], [*others, *segments])]


FORMS = {
    "SEG": lambda m: [m.seg()],
    "SEG without its geometry": lambda m: [m.seg(geometry=False)],
    "fractional SEG": lambda m: [m.seg("FRACTIONAL")],
    "SEG label map": lambda m: [m.seg("LABELMAP")],
    "SEG with rows for columns": lambda m: [m.seg(axes=(1, 0, 2))],
    "sagittal SEG": lambda m: [m.seg(axes=(1, 2, 0))],
    "a SEG for each": lambda m: [m.seg(names=[name]) for name in m.each],
    "Slicer, shared layers": two_layers,
    "Slicer, a layer each": lambda m: [m.slicer(list(m.each.values()), [{"Name": name} for name in m.each])],
    "TotalSegmentator": caret,
    "nnU-Net": lambda m: [
        m.nifti("case_001.nii", m.labels),
        Source(
            "dataset.json",
            json.dumps({"labels": {k: n for n, k in enumerate(["background", *m.each])}}).encode(),
        ),
    ],
    "ITK-SNAP": with_table(
        "labels.txt", '# ITK-SnAP\n0 0 0 0 0 0 0 "Clear Label"\n', '{} 255 0 0 1 1 1 "{}"\r\n'
    ),
    "colour table": with_table("labels_ColorTable.ctbl", "0 Background 0 0 0 0\n", "{} {} 1 2 3 255\n"),
    "CSV": with_table("labels.csv", "LabelValue;Name\n", "{};{}\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_voxels_that_were_marked(form, masks, files):
    given = [*files[:-1], *FORMS[form](masks)]
    masks.check(reopt.read(given).structures)


def test_inspection_tells_the_image_from_a_label_map_and_lists_the_segments(masks, files):
    scan = masks.nifti("scan.nii", masks.image.hu)
    for given in [*files[:-1], masks.seg()], [scan, *two_layers(masks)], [scan, *FORMS["nnU-Net"](masks)]:
        found = inspect_files(given, load_protocol())
        assert not found["obstacles"]
        assert set(NAMES) <= {each["role"] for each in found["structure_sets"][0]["structures"] if each["cc"]}


def test_a_day_takes_a_segmentation_or_a_label_map(masks, files):
    case = reopt.plan(reopt.read([*files[:-1], masks.seg()]), parse_protocol(COARSE))
    for contours in [masks.seg(geometry=False)], two_layers(masks):
        masks.check(reopt.adapt(case, contours=contours).drawn)


def test_unnamed_labels_are_chosen_by_number_and_never_guessed(masks, files):
    given = [*files[:-1], masks.nifti("prostate.nii", masks.labels)]
    with pytest.raises(InputError, match=r"'ctv' is missing.*'label 1'"):
        read(given)
    masks.check(reopt.read(given, {role: f"label {n}" for n, role in enumerate(NAMES, 1)}).structures)


def test_two_sets_of_segments_are_a_choice(masks, files):
    given = [*files[:-1], masks.seg(), masks.seg(names=["Prostate"])]
    with pytest.raises(Ambiguous) as raised:
        reopt.read(given)
    masks.check(reopt.read(given, structure_set=next(iter(raised.value.choices))).structures)


@pytest.mark.parametrize(
    "turn",
    [
        np.array([[1, 5e-4, 0], [0, 1, 0], [0, 0, 1]]),
        Rotation.from_euler("xz", [3, -2], degrees=True).as_matrix(),
    ],
    ids=["skewed", "tilted"],
)
def test_slightly_oblique_volumes_are_resampled(masks, turn):
    anatomy = reopt.read(masks.niftis(np.r_[turn @ masks.affine[:3], masks.affine[3:]]))
    masks.check(anatomy.structures, turn)
    bone_mm = [each.grid.centres_mm(np.flatnonzero(each.hu > 300)) for each in (masks.image, anatomy.image)]
    assert bone_mm[1][:, 1].mean() == pytest.approx((turn @ bone_mm[0].mean(axis=0))[1], abs=1)


def test_a_steep_tilt_and_a_short_file_are_refused_as_what_they_are(masks):
    turn = Rotation.from_euler("x", 20, degrees=True).as_matrix()
    with pytest.raises(InputError, match=r"tilted or skewed by 20\.0°"):
        reopt.read(masks.niftis(np.r_[turn @ masks.affine[:3], masks.affine[3:]]))
    ct, *others = masks.niftis()
    with pytest.raises(InputError, match="truncated"):
        reopt.read([Source(ct.name, ct.content[:-100]), *others])


@pytest.mark.parametrize(
    ("name", "apart_mm"), [("Prostate", 10), ("ct", 10), ("Prostate", 0), ("Unused", 10)]
)
def test_two_geometries_that_disagree_are_for_review_if_the_file_is_used(masks, name, apart_mm):
    qform = masks.affine + np.outer([0, apart_mm, 0, 0], [0, 0, 0, 1])
    values = masks.image.hu if name == "ct" else masks.each["Prostate"]
    odd = masks.nifti(f"{name}.nii", values, qform=qform)
    planning = read([odd, *(each for each in masks.niftis() if each.name != odd.name)])
    masks.check(planning.structures)
    assert ("up to 10.0 mm apart" in reviews(planning)) == bool(apart_mm and name != "Unused")


@pytest.mark.parametrize(("name", "kind"), [("CouchSurface", "SUPPORT"), ("Ring", "AVOIDANCE")])
def test_what_is_drawn_past_the_scan_is_no_sign_of_lost_slices(files, pelvis, name, kind):
    z = pelvis[0].slices_mm
    planes = np.arange(z[0] - 20, z[-1] + 20, z[1] - z[0])
    assert not reviews(read(with_structure(files, name, kind, [square(10, at, (0, 150)) for at in planes])))
    assert "missing from the CT" in reviews(read(files[4:]))


def test_control_characters_in_names_stay_out_of_our_dicom(pelvis, origin):
    odd = origin.model_copy(update={"tags": {"PatientName": "Doe\r\n^Jane\x1b", "PatientID": "A\x07B"}})
    content = write_rtstruct({"ctv": pelvis[1]["ctv"]}, odd, names={"ctv": "CTV\x00\tnew"})
    dataset = pydicom.dcmread(io.BytesIO(content))
    assert (dataset.PatientName, dataset.PatientID) == ("Doe ^Jane", "A B")
    assert dataset.StructureSetROISequence[0].ROIDescription == "CTV new"
    odd.require_patient("Our own structure set", dataset.PatientID)
