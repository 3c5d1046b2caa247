"""Traits of real exports that would go wrong in silence."""

import copy
import io
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid

import reopt
from reopt.anatomy.structure import Structure
from reopt.formats.dicom.origin import item, new_uid
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.formats.histograms import histograms
from reopt.formats.sources import Source, read_sources
from reopt.formats.volumes import to_itk
from reopt.protocol.schema import parse_protocol
from reopt_registration import follow
from tests.formats.edits import each_slice, read, with_structure
from tests.shapes import COARSE, circle, edited, program, reviews, square, tagged, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pydicom")


def volume_cc(files, contours, **more):
    anatomy = reopt.read(with_structure(files, "Odd", "ORGAN", contours, **more))
    return anatomy.drawing.structure("Odd", anatomy.image.slices_mm).volume_cc


@pytest.fixture(scope="module")
def case(files):
    return reopt.plan(reopt.read(files), parse_protocol(COARSE))


@pytest.fixture(scope="module")
def slice_mm(pelvis):
    return pelvis[0].grid.spacing_mm[2]


@pytest.mark.parametrize(
    ("second", "geometry", "area_mm2"),
    [
        (lambda z: np.roll(square(10, z), 1, axis=0)[::-1], "CLOSED_PLANAR", 400),
        (lambda z: square(10, z, (10, 5)), "CLOSED_PLANAR", 650),
        (lambda z: square(10, z, (10, 5)), "CLOSEDPLANAR_XOR", 500),
        (lambda z: square(5, z), "CLOSED_PLANAR", 300),
    ],
    ids=["repeated", "crossing", "exclusive", "nested"],
)
def test_outlines_on_one_plane_cancel_only_as_holes(files, pelvis, slice_mm, second, geometry, area_mm2):
    contours = [each for z in pelvis[0].slices_mm[20:24] for each in (square(10, z), second(z))]
    assert volume_cc(files, contours, geometry=geometry) == pytest.approx(
        area_mm2 * 4 * slice_mm / 1000, rel=0.01
    )


@pytest.fixture(scope="module")
def dose(case, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    case.reference.export(folder)
    return read_sources(folder / "rtdose.dcm")


def test_sparse_and_jittering_structures_take_the_others_slices(files, pelvis, dose, slice_mm):
    z = pelvis[0].slices_mm
    seeds = [square(2, z[k], (3 * k - 90, 0)) for k in (25, 31, 39)]
    jitter = [square(5, z[k] + dz, (x, 0)) for k in range(30, 36) for x, dz in ((-20, 0), (20, 0.1))]
    drawn = with_structure(with_structure(files, "Seeds", "MARKER", seeds), "Jitter", "ORGAN", jitter)
    figures, _ = histograms(drawn[-1:], dose)
    assert figures["Seeds"]["cc"] == pytest.approx(3 * 16 * slice_mm / 1000, rel=0.03)
    assert figures["Jitter"]["cc"] == pytest.approx(12 * 100 * slice_mm / 1000, rel=0.03)


@pytest.mark.parametrize(("kind", "cause"), [("PLAN", None), ("BEAM", "beam"), ("FRACTION", "fraction")])
def test_a_part_of_the_dose_is_called_so(files, dose, kind, cause):
    _, findings = histograms(files[-1:], [tagged(dose[0], DoseSummationType=kind)])
    assert [cause in each.text for each in findings if each.severity == "review"] == [True] * bool(cause)


def test_holes_go_out_as_keyholes_and_the_users_names_as_descriptions(origin):
    ring = Structure.from_contours([square(half, z) for z in (0, 2, 4) for half in (10, 5)])
    written = write_rtstruct({"rectum": ring}, origin, names={"rectum": "Retto"})
    dataset = pydicom.dcmread(io.BytesIO(written))
    (roi,), (drawn,) = dataset.StructureSetROISequence, dataset.ROIContourSequence
    assert (roi.ROIName, roi.ROIDescription, len(drawn.ContourSequence)) == ("Rectum", "Retto", 3)
    x, y, _ = np.reshape(drawn.ContourSequence[0].ContourData, (-1, 3)).astype(float).T
    assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(300, rel=0.01)


def test_slices_that_are_drawn_on_and_missing_are_counted(files):
    assert "12 " in reviews(read([*files[:-13], files[-1]]))


def test_a_typed_ctv_is_not_passed_over_in_silence(files, pelvis):
    larger = [circle(32, z) for z in pelvis[1]["ctv"].planes_mm]
    renamed = edited(
        files[-1], lambda each: each.StructureSetROISequence[index(each)].update({"ROIName": "Prostate"})
    )
    try:
        said = reviews(read(with_structure([*files[:-1], renamed], "CTV_High", "CTV", larger)))
    except reopt.InputError as error:
        said = str(error)
    assert "CTV_High" in said


def index(dataset):
    return [roi.ROIName for roi in dataset.StructureSetROISequence].index("CTV")


def test_masks_that_do_not_fit_their_ct_are_for_review(pelvis, tmp_path):
    image, structures = pelvis
    sitk.WriteImage(to_itk(image.hu, image.grid), tmp_path / "ct.nii")
    for role, each in structures.items():
        mask = np.roll(each.mask(image.grid)[:, ::-1], 8, axis=1).astype(np.uint8)
        sitk.WriteImage(to_itk(mask, image.grid), tmp_path / f"{role}.nii")
    assert reviews(read(read_sources(tmp_path)))


def padded(dataset):
    pixels = (dataset.pixel_array + 1024).clip(0).astype(np.uint16)
    pixels[:3], pixels[-3:] = 63536, 63540
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    dataset.RescaleIntercept = -1024
    dataset.add_new("PixelPaddingValue", "US", 63536)
    dataset.add_new("PixelPaddingRangeLimit", "US", 63540)


def test_a_range_of_padding_is_air_also_when_compressed(files, pelvis, tmp_path):
    write(tmp_path, slices := each_slice(padded)(files[30:35])[:-1])
    for path in tmp_path.iterdir():
        subprocess.run([program("dcmcjpeg", "dcmtk"), path, path], check=True)
    for image in reopt.read_image(slices).image, reopt.read_image(tmp_path).image:
        assert (image.hu[:, [0, 2, -1]] == -1024).all()
        assert np.array_equal(image.hu[:, 3:-3], pelvis[0].hu[30:34, 3:-3].clip(-1024))


def test_a_stray_reformatted_picture_is_passed_over(files, pelvis):
    stray = tagged(files[0], SOPInstanceUID=new_uid(), ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    assert read([Source("stray", stray.content), *files]).image.grid.shape == pelvis[0].grid.shape


def test_enhanced_multi_frame_ct_reads_like_its_slices(files, pelvis):
    slices = [pydicom.dcmread(io.BytesIO(file.content)) for file in files[:-1]]

    def as_frames(dataset):
        dataset.SOPClassUID = dataset.file_meta.MediaStorageSOPClassUID = uid.EnhancedCTImageStorage
        stored = np.array([each.pixel_array for each in slices[::-1]]) + np.int16(1000)
        dataset.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
        dataset.SharedFunctionalGroupsSequence = [
            item(
                PixelMeasuresSequence=[item(PixelSpacing=dataset.PixelSpacing)],
                PlaneOrientationSequence=[item(ImageOrientationPatient=dataset.ImageOrientationPatient)],
                PixelValueTransformationSequence=[item(RescaleSlope=1, RescaleIntercept=-1000)],
            )
        ]
        dataset.PerFrameFunctionalGroupsSequence = [
            item(PlanePositionSequence=[item(ImagePositionPatient=each.ImagePositionPatient)])
            for each in slices[::-1]
        ]
        del dataset.ImagePositionPatient, dataset.PixelSpacing, dataset.RescaleIntercept

    found, clean = reopt.read_image([edited(files[0], as_frames)]).image, read(files).image
    assert (np.array_equal(found.hu, clean.hu), found.grid) == (True, clean.grid)


COS, SIN = np.round([np.cos(0.02), np.sin(0.02)], 6)


@pytest.mark.parametrize(
    "tags",
    [
        {"RescaleIntercept": 400},
        {"RescaleSlope": None, "PatientPosition": "", "SliceThickness": None},
        {"ImageOrientationPatient": [COS, SIN, 0, -SIN, COS, 0]},
    ],
    ids=["offset", "empty", "turned"],
)
def test_an_odd_daily_image_is_followed_to_its_target(case, pelvis, origin, tags):
    image, structures = pelvis
    slices = [tagged(file, **tags) for file in as_dicom(image, {}, later(origin))[0]]
    today, expected = follow(case, reopt.read_image(slices)), structures["ctv"].centroid_mm
    if "ImageOrientationPatient" in tags:
        corner = np.array(image.grid.origin_mm)
        expected = corner + (expected - corner) @ [[COS, SIN, 0], [-SIN, COS, 0], [0, 0, 1]]
    assert today.structures["ctv"].centroid_mm == pytest.approx(expected, abs=0.5)
    assert reopt.adapt(case, today).scheduled.dvhs["ctv"].mean_gy == pytest.approx(
        case.reference.dvhs["ctv"].mean_gy, rel=0.01
    )


def test_a_structure_set_of_isocentre_points_gives_the_couch_shift(case, pelvis, origin):
    slices, empty = as_dicom(pelvis[0], {}, later(origin, own_frame=True))
    point = np.add([case.reference.isocenter_mm], [4, -7, 2])
    marked = with_structure([*slices, empty], "AcqIsocenter", "ISOCENTER", [point], geometry="POINT")
    day = reopt.adapt(case, follow(case, reopt.read_image(slices)), marked[-1:])
    assert day.couch_shift_mm == pytest.approx((4, -7, 2), abs=0.5)


def each_beam(change):
    return lambda plan: [change(beam) for beam in plan.BeamSequence]


def with_a_setup_field(plan):
    plan.BeamSequence.append(field := copy.deepcopy(plan.BeamSequence[0]))
    field.BeamNumber, field.ControlPointSequence = 9, field.ControlPointSequence[:2]
    field.ControlPointSequence[0].GantryAngle = 90
    plan.FractionGroupSequence[0].ReferencedBeamSequence.append(item(ReferencedBeamNumber=9))


def as_private_class(plan):
    plan.SOPClassUID = plan.file_meta.MediaStorageSOPClassUID = "1.2.246.352.70.1.70"


def taken_over(case, files, change):
    rtplan = edited(Source("theirs", case.reference.checked[0].rtplan), change)
    return reopt.plan(reopt.read([*files, rtplan]), case.protocol, beams_from="theirs")


@pytest.mark.parametrize("change", [with_a_setup_field, as_private_class])
def test_a_clinics_plan_gives_its_treatment_beams(case, files, change):
    taken = taken_over(case, files, change)
    assert (taken.protocol.beams.gantry_deg, reviews(taken)) == ((0, 120, 240), reviews(case))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda plan: plan.DoseReferenceSequence[0].update({"TargetPrescriptionDose": 70.2}), "70.2 Gy"),
        (
            lambda plan: plan.BeamSequence[1].ControlPointSequence[0].update({"NominalBeamEnergy": 15}),
            "15 MV",
        ),
        (lambda plan: plan.BeamSequence[2].update({"TreatmentMachineName": "OTHER"}), "several machines"),
        (
            each_beam(lambda beam: beam.ControlPointSequence[0].update({"TableTopPitchAngle": 3.0})),
            "by 3 degrees",
        ),
        (
            each_beam(
                lambda beam: beam.BeamLimitingDeviceSequence[-1].update({"RTBeamLimitingDeviceType": "MLCY"})
            ),
            "MLCY",
        ),
    ],
)
def test_what_cannot_be_taken_over_is_named(case, files, change, cause):
    try:
        said = reviews(taken_over(case, files, change))
    except reopt.InputError as error:
        said = str(error)
    assert cause in said
