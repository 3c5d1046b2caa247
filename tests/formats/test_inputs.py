"""Input as it really comes gives the clean file's result."""

import io
import random
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from reopt.anatomy.roles import STANDARD_NAMES
from reopt.anatomy.structure import Structure
from reopt.dose.medium import make_medium
from reopt.errors import InputError
from reopt.formats import drawing, sources
from reopt.formats.dicom.origin import item, new_uid
from reopt.formats.dicom.packed import decimals
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.formats.sources import Source, read_sources
from reopt.formats.volumes import to_itk
from reopt.library.inspection import inspect_files
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol
from tests.formats.edits import each_contour, each_slice, read, structure_set, zipped
from tests.shapes import edited, program, square, tagged, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pydicom")


@pytest.fixture(scope="module")
def clean(files):
    return read(files)


def assert_same(found, clean, rel=1e-4):
    assert np.array_equal(found.image.hu, clean.image.hu)
    assert found.image.grid.origin_mm == pytest.approx(clean.image.grid.origin_mm)
    assert_same_structures(found, clean, rel)


def assert_same_structures(found, clean, rel):
    for role, structure in clean.structures.items():
        assert found.structures[role].volume_cc == pytest.approx(structure.volume_cc, rel=rel)
        assert found.structures[role].centroid_mm == pytest.approx(structure.centroid_mm, abs=0.01 + 40 * rel)


def with_strays(files):
    scout = tagged(
        files[0], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"], ImageOrientationPatient=[1, 0, 0, 0, 0, -1]
    )
    report = tagged(files[0], SOPClassUID=uid.SecondaryCaptureImageStorage, SeriesInstanceUID=new_uid())
    directory = Dataset()
    directory.FileSetID, directory.file_meta = "X", pydicom.FileMetaDataset()
    directory.file_meta.update(
        {
            "MediaStorageSOPClassUID": uid.MediaStorageDirectoryStorage,
            "MediaStorageSOPInstanceUID": "1.2",
            "TransferSyntaxUID": uid.ExplicitVRLittleEndian,
        }
    )
    directory.save_as(buffer := io.BytesIO(), enforce_file_format=True)
    return [
        *files,
        scout,
        report,
        Source("DICOMDIR", buffer.getvalue()),
        Source("notes.txt", b"hello"),
        Source("empty", b""),
        files[7],
    ]


def bare(dataset):
    dataset.preamble, dataset.file_meta = None, pydicom.FileMetaDataset()


def syntax(name):
    return lambda dataset: setattr(dataset.file_meta, "TransferSyntaxUID", name)


def unsigned(dataset):
    intercept = -1024 - int(dataset.InstanceNumber)
    dataset.set_pixel_data(
        (2 * (dataset.pixel_array - intercept)).astype(np.uint16),
        "MONOCHROME2",
        16,
        generate_instance_uid=False,
    )
    dataset.RescaleIntercept, dataset.RescaleSlope = intercept, 0.5


def padded(value):
    return lambda d: setattr(
        d, "PixelData", np.where(d.pixel_array == -1024, value, d.pixel_array).astype(np.int16).tobytes()
    )


def lying(position, x, y):
    """As a scanner stores a patient who lies that way: rows and columns run along the table's axes."""

    def turn(dataset):
        corner, spacing = (
            np.array(dataset.ImagePositionPatient, float),
            np.array(dataset.PixelSpacing[::-1], float),
        )
        corner[:2] += spacing * [dataset.Columns - 1, dataset.Rows - 1] * (np.array([x, y]) < 0)
        dataset.PixelData = dataset.pixel_array[::y, ::x].tobytes()
        dataset.update(
            {
                "PatientPosition": position,
                "ImageOrientationPatient": [x, 0, 0, 0, y, 0],
                "ImagePositionPatient": corner.tolist(),
            }
        )

    return each_slice(turn)


def invalid_tags(dataset):
    for keyword, vr, value in (
        ("PatientBirthDate", "DA", b"ff00aa"),
        ("PatientWeight", "DS", b"heavy "),
        ("PatientSex", "CS", b"9f3c"),
    ):
        dataset[Tag(keyword)] = RawDataElement(Tag(keyword), vr, len(value), value, 0, True, True)


def with_clutter(dataset):
    for number, name, kind in (90, "Iso", "POINT"), (91, "Nothing", None), (92, "optRectum", "CLOSED_PLANAR"):
        dataset.StructureSetROISequence.insert(0, item(ROINumber=number, ROIName=name))
        contours = (
            [item(ContourGeometricType=kind, ContourData=square(5, 1.25)[: 1 if kind == "POINT" else 4])]
            if kind
            else []
        )
        dataset.ROIContourSequence.append(item(ReferencedROINumber=number, ContourSequence=contours))
    for count in 1, 2:
        dataset.ROIContourSequence[0].ContourSequence.append(
            item(ContourGeometricType="CLOSED_PLANAR", ContourData=square(5, 61.25)[:count])
        )
    dataset.ROIContourSequence.reverse()


ALIKE = {
    "nested, shuffled, no suffix": lambda files: [
        Source(f"a/{n % 3}/{n}", f.content) for n, f in enumerate(random.Random(0).sample(files, len(files)))
    ],
    "descending z": lambda files: files[::-1],
    "strays and a duplicate": with_strays,
    "zip": zipped,
    "no preamble or meta": lambda files: [edited(file, bare, implicit_vr=True) for file in files],
    "explicit": lambda files: [edited(file, syntax(uid.ExplicitVRLittleEndian)) for file in files],
    "deflated": lambda files: [edited(file, syntax(uid.DeflatedExplicitVRLittleEndian)) for file in files],
    "RLE": each_slice(lambda dataset: dataset.compress(uid.RLELossless, generate_instance_uid=False)),
    "unsigned, rescaled by slice": each_slice(unsigned),
    "padding -2000": each_slice(padded(-2000)),
    "padding -3024": each_slice(padded(-3024)),
    "invalid values": each_slice(invalid_tags),
    "slice thickness": each_slice(lambda dataset: setattr(dataset, "SliceThickness", 7)),
    "feet first": lying("FFS", -1, 1),
    "prone": lying("HFP", -1, -1),
    "other winding": each_contour(lambda points: points[::-1]),
    "last point repeated": each_contour(lambda points: np.vstack([points, points[:1]])),
    "z rounded": each_contour(lambda points: np.c_[points[:, :2], points[:, 2].round(1)]),
    "points, empty ROIs, order": structure_set(with_clutter),
}


@pytest.mark.parametrize("form", ALIKE)
def test_it_reads_like_the_clean_files(files, clean, form):
    assert_same(read(ALIKE[form](files)), clean)


@pytest.mark.parametrize(
    ("module", "limit", "value", "form"),
    [
        (sources, "MAX_BYTES", None, "zip"),
        (sources, "MAX_BYTES", None, "deflated"),
        (sources, "MAX_FILES", 20, "zip"),
        (drawing, "MAX_STRUCTURES", 3, "descending z"),
        (drawing, "MAX_POINTS", 1000, "descending z"),
    ],
)
def test_each_stated_limit_is_kept(files, monkeypatch, module, limit, value, form):
    given = ALIKE[form](files)
    monkeypatch.setattr(module, limit, value or sum(len(file.content) for file in given) + 1000)  # as packed
    with pytest.raises(InputError, match="past the limit"):
        read(given)


def test_jpeg_lossless_reads_like_the_clean_files(files, clean, tmp_path):
    for file in files[:-1]:
        subprocess.run(
            [program("dcmcjpeg", "dcmtk"), write(tmp_path, [file]) / file.name, tmp_path / file.name],
            check=True,
        )
    assert pydicom.dcmread(tmp_path / files[0].name).file_meta.TransferSyntaxUID == uid.JPEGLosslessSV1
    assert_same(read([*read_sources(tmp_path), files[-1]]), clean)


def test_jpeg_2000_reads_like_the_clean_files(files, clean):
    from PIL import Image

    def compress(dataset):
        Image.fromarray((dataset.pixel_array + 1024).astype(np.uint16)).save(
            buffer := io.BytesIO(), "JPEG2000", no_jp2=True
        )
        dataset.update(
            {
                "PixelData": pydicom.encaps.encapsulate([buffer.getvalue()]),
                "PixelRepresentation": 0,
                "RescaleIntercept": -1024,
            }
        )
        dataset["PixelData"].VR, dataset.file_meta.TransferSyntaxUID = "OB", uid.JPEG2000Lossless

    assert_same(read(each_slice(compress)(files)), clean)


@pytest.mark.parametrize("charset", ["ISO_IR 100", "ISO_IR 192"])
def test_names_keep_their_letters(files, charset):
    def rename(dataset):
        dataset.SpecificCharacterSet, dataset.PatientName = charset, "Müller^Jörg"
        if "StructureSetROISequence" in dataset:
            dataset.StructureSetROISequence[3].ROIName = "Hüftkopf links"

    found = read([edited(file, rename) for file in files])
    assert (found.roles["femur_left"], found.origin.tags["PatientName"]) == (
        "Hüftkopf links",
        "Müller^Jörg",
    )


def test_pixels_need_not_be_square(files, clean):
    def halve(dataset):
        dataset.set_pixel_data(
            dataset.pixel_array[::2].copy(), "MONOCHROME2", 16, generate_instance_uid=False
        )
        dataset.PixelSpacing = [6, 3]

    image = read(each_slice(halve)(files)).image
    assert image.grid.spacing_mm == (3, 6, 2.5)
    assert np.array_equal(image.hu, clean.image.hu[:, ::2])


def test_uneven_slices_give_the_same_volumes_and_tissue(files, clean):
    heights = clean.image.slices_mm
    kept = (np.abs(heights) < 12) | (np.abs(heights) > 44) | (np.arange(len(heights)) % 2 == 1)
    lifted = {z: z + 0.1 * (z > 5) for z in heights[kept]}  # one gap of 2.6 mm

    def thin(dataset):
        for roi in dataset.ROIContourSequence:
            outlines = (decimals(contour, "ContourData").reshape(-1, 3) for contour in roi.ContourSequence)
            roi.ContourSequence = [
                item(ContourData=np.c_[p[:, :2], 0 * p[:, 2] + lifted[p[0, 2]]])
                for p in outlines
                if p[0, 2] in lifted
            ]

    corner = list(clean.image.grid.origin_mm[:2])
    slices = [
        tagged(file, ImagePositionPatient=[*corner, lifted[z]])
        for file, z in zip(files, heights, strict=False)
        if z in lifted
    ]
    found = read([*slices, edited(files[-1], thin)])
    assert_same_structures(found, clean, rel=0.02)
    bone = [
        each.image.hu[each.structures["femur_left"].mask(each.image.grid)].mean() for each in (found, clean)
    ]
    assert (bone[0], found.findings) == (pytest.approx(bone[1], rel=0.05), ())


@pytest.mark.parametrize("form", ["nested", "keyhole", "xor", "island"])
def test_holes_and_islands_have_their_volume(files, form):
    def outlines(z):  # with corners on voxel edges
        outer, inner = square(21, z), square(9, z, (0, 40 * (form == "island")))
        return (
            [np.vstack([outer, outer[:1], inner[:1], inner[::-1]])] if form == "keyhole" else [outer, inner]
        )

    def redraw(dataset):
        kind = "CLOSEDPLANAR_XOR" if form == "xor" else "CLOSED_PLANAR"
        contours = [
            item(ContourGeometricType=kind, ContourData=p) for z in (-1.25, 1.25) for p in outlines(z)
        ]
        dataset.ROIContourSequence[2].ContourSequence = contours

    expected = (42**2 + (18**2 if form == "island" else -(18**2))) * 5 / 1000
    assert read(structure_set(redraw)(files)).structures["bladder"].volume_cc == pytest.approx(
        expected, rel=0.015
    )


def test_a_missing_body_is_outlined_and_couch_rails_are_left_out(pelvis, origin, clean):
    image, structures = pelvis
    slices, rtstruct = as_dicom(image, {role: s for role, s in structures.items() if role != "body"}, origin)
    found = read([*slices, rtstruct])
    assert_same_structures(found, clean, rel=0.01)
    assert "skin was outlined" in found.findings[0].text
    railed = Structure.from_contours(
        [*structures["body"].contours(), *(square(6, z, (190, 125)) for z in image.slices_mm)]
    )
    with_rails, without = (
        make_medium(image, body, load_machine(), 4).body.sum() for body in (railed, structures["body"])
    )
    assert with_rails == pytest.approx(without, rel=0.002)


@pytest.mark.parametrize(("suffix", "axes"), [(".nii.gz", "RAS"), (".nrrd", "LPS")])
def test_nifti_and_nrrd_give_the_same_anatomy(pelvis, clean, tmp_path, suffix, axes):
    image, structures = pelvis
    masks = {
        STANDARD_NAMES[role]: structure.mask(image.grid).astype(np.uint8)
        for role, structure in structures.items()
    }
    for name, values in ({"ct": image.hu} | masks).items():
        sitk.WriteImage(sitk.DICOMOrient(to_itk(values, image.grid), axes), tmp_path / f"{name}{suffix}")
    volumes = read_sources(tmp_path)
    assert_same(read(volumes), clean, rel=0.025)
    with pytest.raises(InputError, match=r"truncated|unreadable"):
        read(
            [
                replace(file, content=file.content[:-2000]) if file.name.startswith("ct") else file
                for file in volumes
            ]
        )


def test_the_structure_set_or_an_option_picks_among_series(files, pelvis, origin, clean):
    other, _ = as_dicom(replace(pelvis[0], hu=pelvis[0].hu + 1), {}, later(origin))
    assert_same(read([*other, *files]), clean)
    unlinked = structure_set(lambda d: delattr(d, "ReferencedFrameOfReferenceSequence"))(files)
    with pytest.raises(InputError, match=f"several CT series.*{origin.series_uid}.*`series`"):
        read([*other, *unlinked])
    assert_same(read([*other, *unlinked], series=origin.series_uid), clean)


def test_inspect_reads_every_folder_of_the_public_data(data):
    found = {
        folder.name: inspect_files(read_sources(folder), load_protocol())
        for folder in data.iterdir()
        if folder.is_dir()
    }
    assert found["prostate-b"]["obstacles"] == []
    assert "'Prostata'" in found["prostate-a"]["obstacles"][0]
    assert {beam["technique"] for beam in found["holes"]["plans"][0]["beams"]} == {"sliding window"}
    assert {beam["technique"] for beam in found["prostate-b"]["plans"][0]["beams"]} == {"particle"}
    assert len(found["step-and-shoot-plan"]["plans"][0]["beams"]) == 9
    assert len(found["nelms-dvh"]["doses"]) == 6
