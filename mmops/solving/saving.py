"""Results as versioned .npz files with no pickle inside. docs/saving.md defines the format."""

import collections
import contextlib
import json
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mmops.arrays import DTYPES, Array, Shape
from mmops.errors import ModelError
from mmops.foreign import mpi_is_loaded
from mmops.modelling.symbols import Variable
from mmops.solving.files import replacing, target_of
from mmops.solving.record import History, Record, SavedPlan, Status

FORMAT = "mmops result"
VERSION = 1

_SERIES = ("value", "stationarity", "time")
# In bytes. Each mapping keeps a file descriptor, which a small array is not worth.
_SMALLEST_MAPPED = 1 << 18


def write(result: Record, path: Any) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "variables": [
            {"name": name, "declared": variable.name, "id": f"{variable._identity:x}"}
            for variable, name in result._names.items()
        ],
        "status": str(result.status),
        "message": result.message,
        "scheme": result.plan.scheme,
        "plan": str(result.plan),
        "tol": result._tol,
        "gap": result.gap if math.isfinite(result.gap) else None,
        "certified": result.certified,
        "terms": list(result._terms),
        "seconds": [[*key, seconds] for key, seconds in result._seconds.items()],
        "checks": [[kind, *map(int, counts)] for kind, counts in result._checks.items()],
    }
    members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    members |= {f"history_{series}": getattr(result.history, series) for series in _SERIES}
    placement, comm = result._placement, result._placement.comm()
    with comm.sharing_errors(), contextlib.ExitStack() as stack:
        # The first process writes, and takes a scattered variable from the others one share at a time.
        archive = (
            stack.enter_context(zipfile.ZipFile(stack.enter_context(replacing(target_of(path))), "w"))
            if not comm.rank
            else None
        )
        for name, array in members.items():
            _write(archive, name, array.dtype, array.shape, [array])
        for number, variable in enumerate(result._names):
            pieces = placement.gather_pieces(
                comm, variable, result._values[variable].astype(variable.dtype, copy=False)
            )
            _write(archive, f"variable_{number}", variable.dtype, variable.shape, pieces)


def _write(archive: zipfile.ZipFile | None, name: str, dtype: Any, shape: Shape, pieces: Iterable[Array]) -> None:
    if archive is None:
        collections.deque(pieces, maxlen=0)
        return
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        layout = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, layout)
        for piece in pieces:
            member.write(np.ascontiguousarray(piece).view(np.uint8).data)


def _mapped(archive: Any, name: str) -> Array:
    """A member that stays on disk, so that each MPI rank holds only its share in memory.

    It is mapped from an unnamed copy, since the user's file may be overwritten or truncated at any time.
    """
    info = archive.zip.getinfo(f"{name}.npy")
    if info.file_size >= _SMALLEST_MAPPED:
        # With no room for the copy, the member is read into memory.
        with contextlib.suppress(OSError), archive.zip.open(info) as member, tempfile.TemporaryFile() as copy:
            if np.lib.format.read_magic(member) == (1, 0):
                shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
                shutil.copyfileobj(member, copy)
                copy.flush()
                if not by_columns and dtype in DTYPES and copy.tell() == math.prod(shape) * dtype.itemsize > 0:
                    return np.memmap(copy, dtype, "r", 0, shape)
    return np.asarray(archive[name])


def read(path: Any) -> Record:
    """The record in a file, or `ModelError` if it is damaged, foreign or of a newer format."""
    target = target_of(path)
    with open(target, "rb") as file:
        foreign = ModelError(f"{target} is not an mmops result; mm.load reads what result.save wrote.")
        if not b"PK".startswith(file.read(2)):
            raise foreign
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = _header(archive)
                if header is not None and header["version"] <= VERSION:
                    return _record(header, archive)
        # The zip, npy and JSON readers between them raise a dozen kinds of error on damaged bytes.
        except Exception as error:
            raise ModelError(
                f"{target} is truncated or damaged ({type(error).__name__}: {str(error)[:200]}). "
                "Use another copy of it, or solve again."
            ) from error
    if header is None:
        raise foreign
    raise ModelError(
        f"{target} has format version {header['version']}, which is newer than this release's {VERSION}; "
        "upgrade mmops to read it."
    )


def _header(archive: Mapping[str, Array]) -> dict[str, Any] | None:
    if "header" not in archive:
        return None
    try:
        header = json.loads(archive["header"].tobytes())
    except ValueError:
        return None
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None


def _record(header: dict[str, Any], archive: Mapping[str, Array]) -> Record:
    if header["version"] < 1:
        raise ValueError("its version is below 1")
    series = [archive[f"history_{name}"].astype(float, casting="safe") for name in _SERIES]
    if any(array.ndim != 1 or array.size != series[0].size or not array.size for array in series):
        raise ValueError("its history is ragged or empty")
    values, names = {}, {}
    for number, entry in enumerate(header["variables"]):
        array = _mapped(archive, f"variable_{number}") if mpi_is_loaded() else archive[f"variable_{number}"]
        if array.dtype.newbyteorder("=") not in DTYPES:
            raise ValueError(f"variable {number} has dtype {array.dtype}")
        variable = Variable(array.shape, name=entry["declared"], dtype=array.dtype)
        variable._identity = int(entry["id"], 16)
        values[variable], names[variable] = array.astype(variable.dtype, copy=False).ravel(), str(entry["name"])
    if not names or len(set(names.values())) != len(header["variables"]):
        raise ValueError("its variables are missing or repeated")
    return Record(
        value=float(series[0][-1]),
        status=Status(header["status"]),
        message=str(header["message"]),
        iterations=series[0].size - 1,
        history=History(*series),
        plan=SavedPlan(str(header["scheme"]), str(header["plan"])),
        _values=values,
        _names=names,
        _checks={str(kind): (int(tried), int(backed)) for kind, tried, backed in header.get("checks", ())},
        _terms=tuple((str(label), float(value)) for label, value in header.get("terms", ())),
        _seconds={(str(label), str(kind)): float(spent) for label, kind, spent in header.get("seconds", ())},
        _tol=float(header.get("tol", 0.0)),
        gap=math.inf if header.get("gap") is None else float(header["gap"]),
        certified=header.get("certified") is True and header.get("gap") is not None,
    )
