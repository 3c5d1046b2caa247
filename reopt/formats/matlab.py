"""MATLAB files of any version, as dicts, lists and squeezed arrays."""

import io
import pickle
import subprocess
import sys
from typing import Any

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from reopt.errors import InputError
from reopt.formats.sources import Budget

_COMPRESSED = 15
_DEEPEST = 12
_PATIENCE_SECONDS = 300


def read_matlab(content: bytes, names: list[str]) -> dict[str, Any]:
    """In a process of its own: a damaged file can crash SciPy's reader, and would take a server with it."""
    command = [sys.executable, "-P", "-m", __name__, *names]
    ran = subprocess.run(command, input=content, capture_output=True, timeout=_PATIENCE_SECONDS, check=False)
    if ran.returncode:
        raise ValueError("it is damaged")
    if isinstance(found := pickle.loads(ran.stdout), Exception):
        raise found
    return dict(found)


def _read(content: bytes, names: list[str]) -> dict[str, Any]:
    if content.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(io.BytesIO(content)) as file:
            budget = Budget()
            return {name: _from_hdf5(file[name], budget, 0) for name in names if name in file}
    _count_compressed(content)
    found = scipy_io.loadmat(
        io.BytesIO(content), variable_names=names, squeeze_me=True, struct_as_record=False, spmatrix=False
    )
    return {name: _plain(found[name]) for name in names if name in found}


def _plain(value: Any) -> Any:
    if isinstance(value, scipy_io.matlab.mat_struct):
        return {name: _plain(getattr(value, name)) for name in value._fieldnames}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [_plain(each) for each in value] if value.ndim else _plain(value.item())
    return value


def _from_hdf5(node: Any, budget: Budget, depth: int) -> Any:
    """Version 7.3 keeps arrays transposed, and cells and arrays of structs as references."""
    budget.spend(1000, files=0)
    if depth > _DEEPEST:
        raise ValueError("it is nested too deeply")
    if not hasattr(node, "dtype"):  # a group
        members = {name: _from_hdf5(node[name], budget, depth + 1) for name in node}
        if "MATLAB_sparse" in node.attrs:
            data, rows, starts = (np.atleast_1d(members.get(name, [])) for name in ("data", "ir", "jc"))
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            return sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
        many = all(
            isinstance(each, list) and "MATLAB_class" not in node[name].attrs
            for name, each in members.items()
        )
        return (
            [dict(zip(members, row, strict=True)) for row in zip(*members.values(), strict=True)]
            if many
            else members
        )
    if node.external or node.is_virtual:
        raise ValueError("it keeps data in other files")
    budget.spend(node.nbytes, files=0)
    values = np.squeeze(node[()].T) if not node.attrs.get("MATLAB_empty") else np.empty(0)

    def followed(references: Any) -> Any:
        if np.ndim(references):
            return [followed(each) for each in references]
        return _from_hdf5(node.file[np.asarray(references).item()], budget, depth + 1)

    if values.dtype == object:
        return followed(values)
    return (
        "".join(chr(int(code)) for code in values.ravel())
        if node.attrs.get("MATLAB_class") in (b"char", "char")
        else values
    )


def _count_compressed(content: bytes) -> None:
    budget, place = Budget(), 128
    while place + 8 <= len(content):
        kind, size = np.frombuffer(content, "<u4", 2, place).tolist()
        if kind == _COMPRESSED:
            budget.spend_inflated(content[place + 8 : place + 8 + size])
        place += 8 + size


if __name__ == "__main__":
    answer: object
    try:
        answer = _read(sys.stdin.buffer.read(), sys.argv[1:])
    except InputError as error:
        answer = error
    except Exception as error:
        answer = ValueError(str(error) or type(error).__name__)
    pickle.dump(answer, sys.stdout.buffer)
