"""Water-tank measurements: tables as matRad's kernel tool keeps them, and PTW `.mcc` scans."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from reopt.arrays import Floats
from reopt.datafile import decode
from reopt.errors import InputError
from reopt.formats.tables import read_table, rows_of
from reopt.machine import scans
from reopt.machine.fitting import BeamData, Curve

FLAT_RADIUS_MM = 200  # beyond it the primary collimator shades the corners, which no field here reaches


# With any of these, a scan is not one through the axis of an open, centred field.
_NOT_OPEN = {
    "WEDGE_ANGLE": "is wedged",
    "BLOCK": "is blocked",
    "SCAN_ANGLE": "is oblique",
    "COLL_OFFSET_INPLANE": "is of a field off the axis",
    "COLL_OFFSET_CROSSPLANE": "is of a field off the axis",
}
OFF_AXIS_MM = 2.0  # less is a correction for the tank's place


@dataclass(frozen=True)
class OutputFactors:
    """A table of the square field's side and its factor, and how they were measured."""

    file: Path
    depth_mm: float = 100.0
    ssd_mm: float | None = None  # by default, with the chamber at the isocentre


def read_beam_data(paths: Sequence[Path], output: OutputFactors | None = None) -> BeamData:
    """One folder of tables (tpr.dat, of.dat, primflu.dat, params.dat), or any number of .mcc files."""
    files = [file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
    by_name = {file.name.lower(): file for file in files}
    with _blaming("the beam data"), np.errstate(all="raise", under="ignore"):
        if output and "tpr.dat" in by_name:
            raise InputError("Tables bring their own output factors, in 'of.dat'.")
        scanned = [file for file in files if file.suffix.lower() == ".mcc" or file in paths]
        data = _read_tables(by_name) if "tpr.dat" in by_name else _read_scans(scanned)
    for curve in data.curves:
        places = np.r_[curve.u_mm, curve.v_mm, curve.depth_mm, curve.field_mm, data.sad_mm]
        if not (
            np.isfinite(curve.dose).all()
            and (curve.dose.max() if curve.kind == "profile" else curve.dose.min()) > 0
        ):
            raise InputError("The beam data holds a dose that is not a positive number.")
        if not (np.abs(places) < 1e4).all() or min(*curve.field_mm, data.sad_mm) <= 0:
            raise InputError("The beam data holds a size or a position that cannot be right.")
    if "tpr.dat" in by_name:
        return data
    curves, notes = scans.checked(data.curves, data.sad_mm, common_scale=not output)
    if output:
        ssd_mm = output.ssd_mm or data.sad_mm - output.depth_mm
        curves += _output_factors(output.file, output.depth_mm, ssd_mm)
        notes.append(
            f"Output factors are taken as measured {output.depth_mm:g} mm deep, at an SSD of {ssd_mm:g} mm."
        )
    return replace(data, curves=curves, notes=(*data.notes, *notes))


def _output_factors(file: Path, depth_mm: float, ssd_mm: float) -> list[Curve]:
    table = _table(file, ("side|size|^field|^fs", r"factor|output|^(r?of|scp)\b"))
    sides, factors = table[np.argsort(table[:, 0]), :2].T
    if min(*sides, *factors) <= 0 or len(set(sides)) < len(sides):
        raise InputError(f"{file.name!r} must list each field's side once, with a positive factor.")
    sides, zero = _in_mm(sides), np.zeros(1)
    scans.require_rising(sides, factors, depth_mm, repr(file.name), "Check its numbers, and its depth.")
    return [
        Curve(
            "output factor",
            (side, side),
            zero,
            zero,
            zero + depth_mm,
            zero + ssd_mm + depth_mm,
            zero + factor,
        )
        for side, factor in zip(sides, factors, strict=True)
    ]


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"Cannot read {what}: it lacks {error}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {what}: {error.strerror}.") from None
    except (ValueError, IndexError, ArithmeticError) as error:
        raise InputError(f"Cannot read {what}: {str(error)[:200]}.") from None


def _text(file: Path) -> str:
    if "\0" in (text := decode(file.read_bytes())):
        raise ValueError("it is not text in a known encoding; save it as UTF-8")
    return text


def _table(file: Path, columns: Sequence[str] = ()) -> Floats:
    with _blaming(repr(file.name)):
        if min((table := read_table(_text(file), columns).numbers).shape) < 2:
            raise ValueError("it is not a table of at least two lines, with two numbers each")
        return table


def _in_mm(lengths: Floats) -> Floats:
    """Every table here reaches 50 mm, and none 50 cm."""
    return lengths * (10 if lengths.max() < 50 else 1)


def _read_tables(files: Mapping[str, Path]) -> BeamData:
    ratios, output, fluence = (_table(files[f"{name}.dat"]) for name in ("tpr", "of", "primflu"))
    ratios = ratios[np.r_[0, 1 + np.argsort(ratios[1:, 0])]]
    output, fluence = (table[np.argsort(table[:, 0]), :2] for table in (output, fluence))
    for lengths in ratios[0, 1:], ratios[1:, 0], output[:, 0], fluence[:, 0]:
        lengths[:] = _in_mm(lengths)
    with _blaming("'params.dat'"):
        words = (re.split(r"[\s;=]+", line.strip()) for line in _text(files["params.dat"]).splitlines())
        settings = {
            key.lower(): float(rest[0].replace(",", "."))
            for key, *rest in words
            if rest and key[:1] not in "#%"
        }
        settings = {
            key: settings[key] for key in ("sad", "dose_reference_depth", "dose_reference_ssd", "fwhm_gauss")
        } | settings
    sad_mm, reference_mm = settings["sad"], settings["dose_reference_depth"]
    if abs(settings["dose_reference_ssd"] + reference_mm - sad_mm) > 1:
        raise InputError("The output factors must be measured at the isocentre: SSD + depth = SAD.")

    def on_axis(side_mm: float, depths_mm: Floats, dose: Floats) -> Curve:
        zero = np.zeros(len(dose))
        return Curve("depth dose", (side_mm, side_mm), zero, zero, depths_mm, zero + sad_mm, dose)

    curves = _output_factors(files["of.dat"], reference_mm, sad_mm - reference_mm)
    depths = ratios[1:, 0]
    for side, column in zip(ratios[0, 1:], ratios[1:, 1:].T, strict=True):
        if output[0, 0] <= side <= output[-1, 0] and side > 0:
            factor = np.interp(np.log(side), np.log(output[:, 0].clip(1)), output[:, 1])
            curves.append(on_axis(side, depths, factor * column / np.interp(reference_mm, depths, column)))
    if not any(curve.kind == "depth dose" for curve in curves):
        raise InputError("No field size of 'tpr.dat' lies within those of 'of.dat'. Check the units of both.")
    radii = np.arange(0, FLAT_RADIUS_MM + 1, 20.0)
    factors = np.interp(radii, *fluence.T) / fluence[0, 1]
    off_axis = tuple((float(r), round(float(factor), 4)) for r, factor in zip(radii, factors, strict=True))
    return BeamData(
        curves,
        sad_mm,
        off_axis,
        settings["fwhm_gauss"] / np.sqrt(8 * np.log(2)),
        settings.get("photon_energy"),
    )


def _read_scans(files: Sequence[Path]) -> BeamData:
    curves, heads, notes = list[Curve](), [], []
    for file in files:
        with _blaming(repr(file.name)):
            text = _text(file)
            found = [part.partition("BEGIN_DATA") for part in re.split(r"BEGIN_SCAN\s+\d+", text)[1:]]
            if not all("END_DATA" in data for _, _, data in found):
                raise ValueError("it breaks off within a scan")
            for number, (head, _, data) in enumerate(found, 1):
                heads.append(
                    keys := {
                        k: v.replace(",", ".")
                        for k, v in re.findall(r"^[ \t]*(\w+)=(.*?)[ \t]*$", head, re.MULTILINE)
                    }
                )
                table = np.array(
                    [row[:2] for row in rows_of(data.partition("END_DATA")[0]).values()], float
                ).reshape(-1, 2)
                if cause := _unusable(keys) if len(table) > 1 else "is empty":
                    notes.append(f"Scan {number} of {file.name!r} {cause}, and is left out.")
                else:
                    curves.append(_scan_curve(keys, table))
    beams = {
        (float(keys.get("ENERGY", 0)), keys.get("FILTER", "") != "FFF", keys.get("MODALITY", "X"))
        for keys in heads
    }
    if len(beams) > 1 or any(modality != "X" for *_, modality in beams):
        raise InputError("The scans are not all of one photon beam. Give those of one energy and filter.")
    if len({keys.get("LINAC", "") for keys in heads} - {""}) > 1:
        notes.append("The scans name more than one linac. Check that their beams are matched.")
    if not any(curve.kind == "depth dose" for curve in curves):
        raise InputError(
            "The beam data holds neither tpr.dat nor an .mcc file with an open field's depth dose."
        )
    energy_mv, flattened, _ = beams.pop()
    sad_mm = float(heads[0]["ISOCENTER"])
    return BeamData(curves, sad_mm, energy_mv=energy_mv or None, flattened=flattened, notes=tuple(notes))


def _unusable(keys: dict[str, str]) -> str:
    kind = keys["SCAN_CURVETYPE"]
    across = [f"SCAN_OFFAXIS_{axis}" for axis in ("INPLANE", "CROSSPLANE") if not kind.startswith(axis)]
    causes = {
        "is neither a depth dose nor a profile": kind not in ("PDD", "INPLANE_PROFILE", "CROSSPLANE_PROFILE"),
        "is diagonal": keys.get("SCAN_DIAGONAL", "NOT_DIAGONAL") != "NOT_DIAGONAL",
        "is not in water": keys.get("MEAS_MEDIUM", "WATER") != "WATER",
        "runs beside the axis": any(abs(float(keys.get(key, 0))) > OFF_AXIS_MM for key in across),
    }
    found = [cause for key, cause in _NOT_OPEN.items() if float(keys.get(key) or 0)]
    return next(iter([*found, *(cause for cause, holds in causes.items() if holds)]), "")


def _scan_curve(keys: dict[str, str], table: Floats) -> Curve:
    """In either direction. A place that was measured twice takes the mean."""
    position, places, counts = np.unique(table[:, 0], return_inverse=True, return_counts=True)
    dose = np.bincount(places, table[:, 1]) / counts
    sad_mm, ssd_mm, zero = float(keys["ISOCENTER"]), float(keys["SSD"]), 0 * position
    field_mm = float(keys["FIELD_CROSSPLANE"]), float(keys["FIELD_INPLANE"])
    if not 0.5 * sad_mm <= ssd_mm <= 1.5 * sad_mm:
        raise ValueError(f"its SSD is {ssd_mm:g} mm")
    if keys["SCAN_CURVETYPE"] == "PDD":
        return Curve("depth dose", field_mm, zero, zero, position, ssd_mm + position, dose)
    depth = zero + float(keys["SCAN_DEPTH"])
    lateral = position * sad_mm / (ssd_mm + depth)
    u, v = (lateral, zero) if keys["SCAN_CURVETYPE"] == "CROSSPLANE_PROFILE" else (zero, lateral)
    return Curve("profile", field_mm, u, v, depth, ssd_mm + depth, dose)
