import pytest

from tests.here import reopt
from tests.service.clinic import Clinic, Patient, receiving


@pytest.fixture(scope="session")
def planned_patient(tmp_path_factory, files, pelvis, origin):
    return Patient(tmp_path_factory.mktemp("patient"), files, pelvis, origin)


@pytest.fixture
def clinic(tmp_path, planned_patient, monkeypatch):
    with receiving() as receiver:
        clinic = Clinic(tmp_path / "store", planned_patient, receiver)
        clinic.simulate_monte_carlo(monkeypatch)
        yield clinic


@pytest.fixture
def run(clinic):
    """The command line, on the clinic's store."""

    def run(*words):
        ran = reopt(*words, "--store", clinic.folder)
        return ran.returncode, ran.stdout + ran.stderr

    return run
