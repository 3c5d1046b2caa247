import pytest

import reopt
from reopt.protocol.schema import parse_protocol
from tests.shapes import COARSE


@pytest.fixture(scope="package")
def anatomy(files):
    return reopt.read(files)


@pytest.fixture(scope="package")
def case(anatomy):
    return reopt.plan(anatomy, parse_protocol(COARSE))
