import pytest

from hairpin.control.lab.network import Lab


@pytest.fixture
def lab():
    with Lab() as made:
        yield made
