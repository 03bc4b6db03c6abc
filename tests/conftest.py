import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from tests.samples import planted

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def curves():
    return planted()
