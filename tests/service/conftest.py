import sys

import pytest

from reopt_service.cli import main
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
def run(clinic, monkeypatch, capsys):
    """The command line, on the clinic's store."""

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["reopt", *map(str, words), "--store", str(clinic.folder)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, "".join(capsys.readouterr())

    return run
