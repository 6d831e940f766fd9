import signal

import matplotlib
import pytest

from bondgraph.models import two_tanks

matplotlib.use("agg")


@pytest.fixture(scope="session")
def tanks():
    return two_tanks.build().compile()


@pytest.fixture
def keyboard():
    """Python's own answer to Ctrl-C, which a job in the background lacks."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
