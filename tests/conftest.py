import os
from pathlib import Path

import pytest
from hypothesis import settings

from reopt import planning
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.formats.dicom.synthetic import as_dicom, synthetic_origin
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol
from reopt_service.serve.spawn import spawn
from reopt_service.serve.warm_up import warm_up
from reopt_service.workflow.workflow import Workflow

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The long files first, so that parallel workers end together. Only one builds Monte Carlo's tables."""
    first = "real_patients", "checks/test_monte_carlo", "test_library", "/service/"
    items.sort(key=lambda item: [part not in item.nodeid for part in first])


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("REOPT_TEST_DATA"):
        pytest.skip("REOPT_TEST_DATA does not name the folder of public test data")
    return Path(os.environ["REOPT_TEST_DATA"])


@pytest.fixture(scope="session")
def pelvis():
    return synthetic_pelvis(pixel_mm=3, ellipsoidal=True)


@pytest.fixture(scope="session")
def origin():
    return synthetic_origin()


@pytest.fixture(scope="session")
def files(pelvis, origin):
    """The synthetic pelvis as DICOM: the slices from the feet up, and last the structure set."""
    slices, rtstruct = as_dicom(*pelvis, origin)
    return [*slices, rtstruct]


@pytest.fixture(scope="session")
def planned(pelvis):
    return planning.plan(*pelvis, load_protocol(), load_machine())


@pytest.fixture
def workflow(tmp_path):
    return Workflow.open(tmp_path / "store")


@pytest.fixture(scope="session")
def compiled():
    """So that servers find the kernels in the cache."""
    warm_up()


@pytest.fixture(scope="session")
def server(tmp_path_factory, compiled):
    folder = tmp_path_factory.mktemp("server")
    with spawn(folder / "store", folder / "log") as running:
        yield running
