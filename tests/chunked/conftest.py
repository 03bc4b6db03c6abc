import pytest

from xfts._chunked import plan
from xfts._chunked.engine import reading


@pytest.fixture
def small_tiles(monkeypatch):
    """Shrink every size limit, so that small arrays take the ways that archives take."""
    monkeypatch.setattr(plan, "TILE_VALUES", 2**12)
    sizes = {"SHORT_CURVES": 128, "STRETCH_CURVES": 100, "REGION_POINTS": 64, "SKETCH_RANK": 12}
    for name, size in (sizes | {"MOMENT_VALUES": 2**15}).items():
        monkeypatch.setattr(plan, name, size)
    monkeypatch.setattr(reading, "KEEP_BYTES", 0)
