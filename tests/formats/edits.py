"""Ways to change a set of files, and to read the result."""

import io
import os
import random
import time
import zipfile
from itertools import count, takewhile

from reopt.formats.dicom.origin import item
from reopt.formats.dicom.packed import decimals, set_packed
from reopt.formats.sources import Source
from reopt.library import anatomy
from reopt.library.planning_anatomy import assign_roles
from reopt.protocol.schema import load_protocol
from tests.shapes import edited


def read(files, **options):
    return assign_roles(anatomy.read(files, **options), load_protocol())


def each_slice(change, **writing):
    return lambda files: [*(edited(file, change, **writing) for file in files[:-1]), files[-1]]


def structure_set(change):
    return lambda files: [*files[:-1], edited(files[-1], change)]


def each_contour(change):
    def apply(dataset):
        for roi in dataset.ROIContourSequence:
            for contour in roi.ContourSequence:
                numbers = change(decimals(contour, "ContourData").reshape(-1, 3)).ravel()
                set_packed(contour, "ContourData", "\\".join(f"{each:.9g}" for each in numbers))
                del contour.ContourImageSequence

    return structure_set(apply)


def with_structure(files, name, kind, contours, density=None, geometry="CLOSED_PLANAR"):
    def add(dataset):
        number, frame = 100 + len(dataset.ROIContourSequence), dataset.FrameOfReferenceUID
        dataset.StructureSetROISequence.append(
            item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        )
        outlines = [outline(each, geometry) for each in contours]
        dataset.ROIContourSequence.append(item(ReferencedROINumber=number, ContourSequence=outlines))
        seen = item(ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType=kind)
        if density is not None:
            seen.ROIPhysicalPropertiesSequence = [
                item(ROIPhysicalProperty="REL_ELEC_DENSITY", ROIPhysicalPropertyValue=round(density, 4))
            ]
        dataset.RTROIObservationsSequence.append(seen)

    return structure_set(add)(files)


def outline(points, geometry="CLOSED_PLANAR"):
    return item(ContourGeometricType=geometry, NumberOfContourPoints=len(points), ContourData=points.round(3))


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for file in files:
            archive.writestr(f"export/{file.name}", file.content)
    return [Source("all.zip", buffer.getvalue())]


def mutated(content, rng, within):
    content = bytearray(content)
    for _ in range(rng.choice([1, 3, 10])):
        place = rng.randrange(min(len(content), within))
        content[place : place + rng.choice([1, 1, 4])] = rng.choice(
            [rng.randbytes(1), b"\xff" * 4, b"\0", b"9", b"-", b""]
        )
    return bytes(content)


def tries(least):
    """A seeded generator of numbers for each. REOPT_FUZZ_SECONDS asks for more of them."""
    end = time.monotonic() + float(os.environ.get("REOPT_FUZZ_SECONDS", 0))
    return map(random.Random, takewhile(lambda seed: seed < least or time.monotonic() < end, count()))
