import matplotlib
import pytest

from bondgraph.models import two_tanks

matplotlib.use("agg")


@pytest.fixture(scope="session")
def tanks():
    return two_tanks.build().compile()
