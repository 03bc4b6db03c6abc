"""The ``.fts`` accessors: the public signatures and their documentation."""

from xfts._accessor.dataarray import DataArrayAccessor
from xfts._accessor.dataset import DatasetAccessor

__all__ = ["DataArrayAccessor", "DatasetAccessor"]
