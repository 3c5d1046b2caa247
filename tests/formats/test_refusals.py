"""Input that cannot be used is refused, with its cause."""

import random
from dataclasses import replace

import numpy as np
import pytest
from pydicom import uid

from reopt.anatomy.structure import Structure
from reopt.errors import InputError
from reopt.formats.dicom.synthetic import as_dicom
from reopt.formats.sources import Source
from reopt.library.inspection import inspect_files
from reopt.protocol.schema import FOLDER, load_protocol, parse_protocol
from tests.formats.edits import each_contour, each_slice, mutated, structure_set, zipped
from tests.shapes import new_case, square, tagged

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pydicom")


def emptied(dataset):
    dataset.ROIContourSequence[0].ContourSequence = []


def in_other_frame(dataset):
    for roi in dataset.StructureSetROISequence:
        roi.ReferencedFrameOfReferenceUID = "1.2.3"


def twice(dataset):
    dataset.StructureSetROISequence[2].ROIName = "Rectum"


def sheared(dataset):
    x, y, z = dataset.ImagePositionPatient
    dataset.ImagePositionPatient = [x, round(y + 0.1 * z, 3), z]


REFUSED = {
    "more than one structure set.*`structure_set`": lambda f: [
        *f,
        replace(tagged(f[-1], SOPInstanceUID="1.2"), name="b"),
    ],
    "frame of reference 1.2.3": structure_set(in_other_frame),
    "another patient": lambda files: [*files[:-1], tagged(files[-1], PatientID="OTHER")],
    "off the image": each_contour(lambda points: points + np.array([0, 0, 1000])),
    "missing through the target": lambda files: files[:36] + files[37:],
    "decubitus is not supported": each_slice(lambda dataset: setattr(dataset, "PatientPosition", "HFDL")),
    "tilted, decubitus or not axial": each_slice(
        lambda d: setattr(d, "ImageOrientationPatient", [1, 0, 0, 0, 0.9848, 0.1736])
    ),
    "series is tilted": each_slice(sheared),
    "'CTV' for the role 'ctv' is empty": structure_set(emptied),
    "'rectum' is ambiguous.*'Rectum 2', 'Rectum 3'": structure_set(twice),
    "truncated.*ct005": lambda files: [
        replace(f, content=f.content[:9000]) if f.name == "ct005.dcm" else f for f in files
    ],
    "truncated.*rtstruct": lambda files: [
        *files[:-1],
        replace(files[-1], content=files[-1].content[:300_000]),
    ],
    "image is MR": each_slice(lambda dataset: setattr(dataset, "SOPClassUID", uid.MRImageStorage)),
    "different images at z": lambda files: [*files, tagged(files[3], RescaleIntercept=50)],
    "limit of 200,000,000 voxels": each_slice(
        lambda dataset: dataset.update({"Rows": 60_000, "Columns": 60_000})
    ),
    "not a finite number": each_contour(lambda points: points * [1, np.nan, 1]),
    "no structure set": lambda files: files[:-1],
    "no CT series.*'notes.txt'": lambda files: [Source("notes.txt", b"hello")],
    "Cannot unpack": lambda files: [Source("all.zip", zipped(files[:3])[0].content[:5000])],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_it_is_refused_and_nothing_is_stored(files, workflow, cause):
    with pytest.raises(InputError, match=cause):
        workflow.create_case(new_case("x", REFUSED[cause](files)))
    assert not workflow.list_cases().cases
    assert not list(workflow.store.folder.rglob("*.npz"))


def test_mutated_files_give_a_result_or_a_refusal(pelvis, origin):
    rng, image = random.Random(0), pelvis[0]
    part = replace(
        image,
        hu=image.hu[33:39],
        grid=replace(
            image.grid, origin_mm=(*image.grid.origin_mm[:2], -6.25), shape=(6, *image.grid.shape[1:])
        ),
    )
    small = {role: Structure.from_contours([square(10, z) for z in (-1.25, 1.25)]) for role in pelvis[1]}
    slices, rtstruct = as_dicom(part, small, origin)
    protocol, outcomes = (FOLDER / "prostate-78.toml").read_bytes(), set()
    for _ in range(400):
        given = [*slices, rtstruct]
        index = rng.choice([0, 3, -1, -1])
        given[index] = replace(
            given[index], content=mutated(given[index].content, rng, 1200 if index >= 0 else 10**6)
        )
        outcomes.add(bool(inspect_files(given, load_protocol())["obstacles"]))
        try:
            parse_protocol(mutated(protocol, rng, 10**6))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, False, "refused"}
