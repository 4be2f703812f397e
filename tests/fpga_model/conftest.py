import shutil

import pytest

from hairpin.fpga_model.geometry import Geometry
from support.fpga_reference import reference, tables_for
from support.fpga_zones import mixed_zones


@pytest.fixture(scope="session")
def verilator():
    if not shutil.which("verilator"):
        pytest.skip("needs Verilator")


@pytest.fixture(scope="session")
def zones():
    return mixed_zones()


@pytest.fixture(scope="session")
def tables(zones):
    """At the default size, so that most tests share one Verilator build."""
    return tables_for(zones)


@pytest.fixture(scope="session")
def roomy():
    """The other size that tests share."""
    return Geometry(
        slots=1 << 15, name_bytes=1 << 20, entries=1 << 15, template_bytes=1 << 19, cuts=4096
    )


@pytest.fixture(scope="module")
def expected(zones):
    with reference(zones) as program:
        yield program
