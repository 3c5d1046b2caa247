import shutil

import pytest

import reopt
from reopt_service.replay.tasks import key_of, software_digest


@pytest.mark.parametrize("edited", ["evaluate/dvh.py", "protocol/builtin/prostate-78.toml"])
def test_an_edit_to_the_source_outdates_what_a_replay_kept(tmp_path, monkeypatch, edited):
    def key():
        software_digest.cache_clear()
        return key_of(b"a case", "a day")

    before = key()
    shutil.copytree(reopt.__path__[0], tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    with monkeypatch.context() as patch:
        patch.setattr(reopt, "__path__", [str(tmp_path / "copy")])
        assert key() == before
        with (tmp_path / "copy" / edited).open("a") as file:
            file.write("# edited")
        assert key() != before
    assert key() == before
