"""Results as versioned .npz files with no pickle inside. docs/saving.md defines the format."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmops.arrays import DTYPES, Array
from mmops.errors import ModelError
from mmops.modelling.expressions import Variable
from mmops.solving.files import replacing, target_of
from mmops.solving.result import History, Result, SavedPlan, Status

FORMAT = "mmops result"
VERSION = 1

_SERIES = ("value", "stationarity", "time")


def save(result: Result, path: Any) -> None:
    target = target_of(path)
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
        "terms": list(result._terms),
        "seconds": [[*key, seconds] for key, seconds in result._seconds.items()],
        "checks": [[kind, *map(int, counts)] for kind, counts in result._checks.items()],
    }
    members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    members |= {f"history_{series}": getattr(result.history, series) for series in _SERIES}
    for number, variable in enumerate(result._names):
        array = result._values[variable].astype(variable.dtype, copy=False)
        members[f"variable_{number}"] = array.reshape(variable.shape)
    with replacing(target) as file:
        np.savez(file, **members)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file that `Result.save` or a checkpoint wrote. Nothing in it is unpickled or run.

    The result answers to a variable's name or to a variable of that name, and ``solve(init=...)`` resumes
    from it. Its ``plan`` has the ``scheme`` and prints as the plan did.

    Raises
    ------
    ModelError
        The file is damaged, is not an mmops result, or comes from a newer format.

    Examples
    --------
    >>> import tempfile, mmops as mm
    >>> x = mm.Variable(2, name="x")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mm.Problem(mm.least_squares(x - [1, 2])).solve().save(f"{folder}/run.npz")
    ...     result = mm.load(f"{folder}/run.npz")
    >>> result["x"].round(6)
    array([1., 2.])
    """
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
                    return _result(header, archive)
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


def _result(header: dict[str, Any], archive: Mapping[str, Array]) -> Result:
    if header["version"] < 1:
        raise ValueError("its version is below 1")
    series = [archive[f"history_{name}"].astype(float, casting="safe") for name in _SERIES]
    if any(array.ndim != 1 or array.size != series[0].size or not array.size for array in series):
        raise ValueError("its history is ragged or empty")
    values, names = {}, {}
    for number, entry in enumerate(header["variables"]):
        array = archive[f"variable_{number}"]
        if array.dtype.newbyteorder("=") not in DTYPES:
            raise ValueError(f"variable {number} has dtype {array.dtype}")
        variable = Variable(array.shape, name=entry["declared"], dtype=array.dtype)
        variable._identity = int(entry["id"], 16)
        values[variable], names[variable] = array.astype(variable.dtype, copy=False).ravel(), str(entry["name"])
    if not names or len(set(names.values())) != len(header["variables"]):
        raise ValueError("its variables are missing or repeated")
    return Result(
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
    )


def matched(result: Result, names: Mapping[Variable, str]) -> dict[Variable, Array]:
    """A loaded result's values for a problem's variables, which must have the same names and shapes."""
    saved = {name: variable for variable, name in result._names.items()}
    if set(saved) != set(names.values()):
        raise ModelError(
            f"The saved result's variables are named {sorted(saved)}, but this problem's are named "
            f"{sorted(names.values())}. Use the same names, or pair them yourself: init={{x: result['name']}}."
        )
    return {variable: result._fitted(saved[name], variable) for variable, name in names.items()}
