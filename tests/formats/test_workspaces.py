import io
from contextlib import suppress

import h5py
import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

from reopt.anatomy.grid import Grid
from reopt.errors import InputError
from reopt.formats.matlab import read_matlab
from reopt.formats.sources import Source, read_sources
from reopt.formats.workspace import read_workspace
from reopt_service.client import Client
from reopt_service.contract.requests import Day
from tests.formats.edits import mutated, tries
from tests.shapes import circle, new_case

GRID = Grid((-55, -50, -20), (5, 5, 5), (9, 21, 23))
PROTOCOL = """
name = "own"
dose_gy = 60
fractions = 30
beams = { gantry_deg = [0] }
goals = [{ structure = "ptv", goal = "min >= 93%" }, { structure = "body", goal = "max <= 110%" }]
"""


def npz(**changes):
    """Three parallel beams of Gaussian beamlets, listed in no particular order."""
    points, angles = GRID.centres_mm(), np.array([0, 120, 240])
    beamlets = np.array(
        [
            (b, x, y)
            for b in range(3)
            for x in range(-30, 31, 10)
            for y in range(-20, 21, 10)
            if abs(x * y) < 600
        ]
    )
    beam, x, y = np.random.default_rng(0).permutation(beamlets).T
    u = points[:, :2] @ [np.cos(np.radians(angles[beam])), np.sin(np.radians(angles[beam]))]
    dense = 7e-4 * np.exp(-((u - x) ** 2 + (points[:, 2:] - y) ** 2) / 70)
    entries = sparse.csr_array(dense * (dense > 1e-6))
    arrays = {
        "format": 1,
        **vars(GRID),
        **{key: getattr(entries, key) for key in ("data", "indices", "indptr")},
        "beamlet_beam": beam,
        "beamlet_x_mm": x,
        "beamlet_y_mm": y,
        "beamlet_mm": 10,
        "gantry_deg": angles,
        "isocenter_mm": [0, 0, 0],
        "mask_PTV": np.linalg.norm(points - [3, 0, 0], axis=1) < 14,
    }
    np.savez(
        buffer := io.BytesIO(),
        **{key: value for key, value in (arrays | changes).items() if value is not None},
    )
    return Source("own.npz", buffer.getvalue()), entries, (beam, x, y)


def test_an_own_matrix_is_planned_and_adapted_with_weights_and_no_mu(server):
    source, entries, beamlets = npz()
    with Client(server.address) as client:
        result = client.create_case(new_case("own", [source], protocol_toml=PROTOCOL))
        files = {file.name: file.content for file in client.export_fraction("own", 0)}
        moved = [circle(np.sqrt(14**2 - z**2), z, (-3, 2)) for z in range(-10, 11, 5)]
        day = client.reoptimize(Day(case_id="own", contours={"ptv": moved}))
    assert (result.status, result.monitor_units, result.beams[0].segments[0].monitor_units) == (
        "met",
        None,
        None,
    )
    assert (day.status, day.recommended) == ("met", "adapted")
    assert not {"rtplan.dcm", "rtdose.dcm"} & files.keys()
    maps = np.load(io.BytesIO(files["fluence.npz"]))
    weights = [
        maps[f"beam{b}_delivered_mu"][(y + 20) // 10, (x + 30) // 10]
        for b, x, y in zip(*beamlets, strict=True)
    ]
    assert np.load(io.BytesIO(files["dose.npz"]))["dose_gy"].ravel() == pytest.approx(
        30 * entries @ weights, abs=0.01
    )
    assert not maps["beam0_delivered_mu"][
        [0, 0, -1, -1], [0, -1, 0, -1]
    ].any()  # where the matrix has no beamlet


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"gantry_deg": None}, "lacks 'gantry_deg'"),
        ({"format": 2}, "format 2"),
        ({"beamlet_mm": 7}, "off the multiples"),
        ({"data": -npz()[1].data}, "negative"),
        ({"indices": npz()[1].indices + 5}, "unreadable"),
        ({"shape": [1000, 1000, 1000]}, "at most"),
    ],
)
def test_a_bad_layout_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        read_workspace(npz(**changes)[0])


def test_mutated_layouts_give_a_result_or_a_refusal():
    content, refused = npz()[0].content, 0
    for rng in tries(150):
        damaged = (
            mutated(content, rng, 3000) if rng.random() < 0.5 else mutated(content[::-1], rng, 3000)[::-1]
        )
        try:
            assert read_workspace(Source("own.npz", damaged)).imported.grid == GRID
        except InputError:
            refused += 1
    assert refused > 100


def as_version_7_3(workspace):
    """The layout that MATLAB's `save -v7.3` gives."""
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        pool = file.create_group("#refs#")

        def references(values):
            return np.array(
                [
                    references(each)
                    if isinstance(each, list) and values is workspace["cst"]
                    else put(pool, None, each).ref
                    for each in values
                ],
                h5py.ref_dtype,
            )

        def put(group, name, value):
            name = name or str(len(pool))
            if isinstance(value, dict):
                node = group.create_group(name)
                for key, each in value.items():
                    put(node, key, each)
            elif sparse.issparse(value):
                node, columns = group.create_group(name), sparse.csc_array(value)
                node.attrs["MATLAB_sparse"] = value.shape[0]
                node.update(
                    {
                        "data": columns.data,
                        "ir": columns.indices.astype("u8"),
                        "jc": columns.indptr.astype("u8"),
                    }
                )
            elif isinstance(value, list) and isinstance(value[0], dict):
                node = group.create_group(name)
                for key in value[0]:
                    node[key] = references([each[key] for each in value])[:, None]
            else:
                kind = "cell" if isinstance(value, list) else "char" if isinstance(value, str) else "double"
                stored = (
                    references(value)
                    if kind == "cell"
                    else np.array([*map(ord, value)], "u2")
                    if kind == "char"
                    else value
                )
                node = group.create_dataset(name, data=np.atleast_2d(stored).T)
                node.attrs["MATLAB_class"] = np.bytes_(kind)
            return node

        for name, value in workspace.items():
            put(file, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


def test_a_file_that_crashes_the_reader_is_refused():
    scipy_io.savemat(buffer := io.BytesIO(), {"ct": np.ones(3)})
    content = buffer.getvalue()
    kind = content.rindex(b"\x09\0\0\0")  # of the numbers: double
    with pytest.raises(InputError, match="unreadable"):
        read_workspace(Source("own.mat", content[:kind] + b"\0" + content[kind + 1 :]))


def test_mutated_workspaces_give_a_result_or_a_refusal(data):
    (source,) = read_sources(data / "matrad")
    newer = as_version_7_3(read_matlab(source.content, ["ct", "cst", "stf", "dij"]))
    for rng in tries(4):
        with suppress(InputError):
            damaged = mutated(rng.choice([source.content, newer]), rng, rng.choice([5000, 10**9]))
            assert read_workspace(Source("own.mat", damaged)).imported.beams


@pytest.mark.parametrize("version", [7, 7.3])
def test_a_matrad_workspace_gives_its_own_product_voxel_for_voxel(data, version):
    (source,) = read_sources(data / "matrad")
    theirs = scipy_io.loadmat(io.BytesIO(source.content), simplify_cells=True)
    if version == 7.3:
        source = Source("new.mat", as_version_7_3(read_matlab(source.content, ["ct", "cst", "stf", "dij"])))
    found, dij = read_workspace(source), theirs["dij"]
    places = [
        (b - 1, *theirs["stf"][b - 1]["ray"][r - 1]["rayPos_bev"][[2, 0]])
        for b, r in zip(dij["beamNum"], dij["rayNum"], strict=True)
    ]
    weights = np.random.default_rng(0).random(len(places))
    cube = (dij["physicalDose"] @ weights).reshape(dij["doseGrid"]["dimensions"], order="F")
    ours = found.imported.matrix.dose(weights[sorted(range(len(places)), key=places.__getitem__)])
    assert ours.reshape(found.imported.grid.shape) == pytest.approx(cube.transpose(2, 0, 1), rel=1e-5)
    assert found.drawing.structure("Target", found.image.slices_mm).centroid_mm == pytest.approx(
        found.imported.beams[0].isocenter_mm, abs=0.1
    )
