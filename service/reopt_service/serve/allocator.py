"""Keeping a server's memory near what it uses. Only glibc needs this, and only glibc offers it."""

import ctypes
import platform

M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Before any thread starts. Each would get a heap of its own, whose free arrays no other call reuses."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def return_free_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
