"""The store's files have the format of a saved case."""

from reopt.formats.archive import FORMAT, pack, unpack

__all__ = ["FORMAT", "pack", "unpack"]
