"""Water-tank measurements: tables as matRad's kernel tool keeps them, and PTW `.mcc` scans."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from reopt.arrays import Floats
from reopt.datafile import decode
from reopt.errors import InputError
from reopt.machine.fitting import BeamData, Curve

FLAT_RADIUS_MM = 200  # beyond it the primary collimator shades the corners, which no field here reaches


def read_beam_data(paths: Sequence[Path]) -> BeamData:
    """One folder of tables (tpr.dat, of.dat, primflu.dat, params.dat), or any number of .mcc files."""
    files = [file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
    by_name = {file.name.lower(): file for file in files}
    with _blaming("the beam data"), np.errstate(all="raise", under="ignore"):
        scans = [file for file in files if file.suffix.lower() == ".mcc" or file in paths]
        data = _read_tables(by_name) if "tpr.dat" in by_name else _read_scans(scans)
    for curve in data.curves:
        places = np.r_[curve.u_mm, curve.v_mm, curve.depth_mm, curve.field_mm, data.sad_mm]
        if not (np.isfinite(curve.dose).all() and (curve.kind == "profile" or curve.dose.min() > 0)):
            raise InputError("The beam data holds a dose that is not a positive number.")
        if not (np.abs(places) < 1e4).all() or min(*curve.field_mm, data.sad_mm) <= 0:
            raise InputError("The beam data holds a size or a position that cannot be right.")
    return data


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


def _rows(text: str) -> list[list[str]]:
    """Numbers apart by spaces, semicolons or commas. Beside other separators, a comma is a point."""
    lines = [line for each in text.splitlines() if (line := re.split("[#%]", each)[0].strip())]
    points = any(re.search(r"\d[\s;]+[-\d]", line) for line in lines)
    return [re.split(r"[\s;,=]+", re.sub(r"(?<=\d),(?=\d)", ".", line) if points else line) for line in lines]


def _table(file: Path) -> Floats:
    """In the order of its first column."""
    with _blaming(repr(file.name)):
        rows = _rows(_text(file))
        if len({len(row) for row in rows}) != 1 or min(len(rows), len(rows[0])) < 2:
            raise ValueError("it is not a table with the same count of numbers in each line")
        table = np.array(rows, float)
        if not np.isfinite(table).all():
            raise ValueError("it holds something that is not a number")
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
        kind = "depth dose" if len(dose) > 1 else "output factor"
        zero = np.zeros(len(dose))
        return Curve(kind, (side_mm, side_mm), zero, zero, depths_mm, zero + sad_mm, dose)  # type: ignore[arg-type]

    curves = [on_axis(side, np.array([reference_mm]), np.array([factor])) for side, factor in output]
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
    """Tank scans are relative, so each profile is tied to its field's depth dose at the centre."""
    curves, heads = list[Curve](), []
    for file in files:
        with _blaming(repr(file.name)):
            text = _text(file)
            found = [part.partition("BEGIN_DATA") for part in re.split(r"BEGIN_SCAN\s+\d+", text)[1:]]
            if not all("END_DATA" in data for _, _, data in found):
                raise ValueError("it breaks off within a scan")
            for head, _, data in found:
                heads.append(
                    keys := {
                        k: v.replace(",", ".")
                        for k, v in re.findall(r"^[ \t]*(\w+)=(.*?)[ \t]*$", head, re.MULTILINE)
                    }
                )
                table = np.array([row[:2] for row in _rows(data.partition("END_DATA")[0])], float).reshape(
                    -1, 2
                )
                curves += filter(None, [_scan_curve(keys, table)] if len(table) > 1 else [])
    beams = {
        (float(keys.get("ENERGY", 0)), keys.get("FILTER", "") != "FFF", keys.get("MODALITY", "X"))
        for keys in heads
    }
    if len(beams) > 1 or any(modality != "X" for *_, modality in beams):
        raise InputError("The scans are not all of one photon beam. Give those of one energy and filter.")
    depth_doses = {curve.field_mm: curve for curve in curves if curve.kind == "depth dose"}
    if not depth_doses:
        raise InputError(
            "The beam data holds neither tpr.dat nor an .mcc file with an open field's depth dose."
        )
    tied = list(depth_doses.values())
    for curve in curves:
        if curve.kind == "profile" and (axis := depth_doses.get(curve.field_mm)):
            centre = curve.dose[np.hypot(curve.u_mm, curve.v_mm).argmin()]
            wanted = np.interp(curve.depth_mm[0], axis.depth_mm, axis.dose)
            tied.append(replace(curve, dose=curve.dose * wanted / centre))
    energy_mv, flattened, _ = beams.pop()
    return BeamData(tied, float(heads[0]["ISOCENTER"]), energy_mv=energy_mv or None, flattened=flattened)


def _scan_curve(keys: dict[str, str], table: Floats) -> Curve | None:
    position, dose = table[np.argsort(table[:, 0])].T
    sad_mm, ssd_mm, zero = float(keys["ISOCENTER"]), float(keys["SSD"]), 0 * position
    field_mm = float(keys["FIELD_CROSSPLANE"]), float(keys["FIELD_INPLANE"])
    if float(keys.get("WEDGE_ANGLE", 0)) or keys.get("SCAN_DIAGONAL", "NOT_DIAGONAL") != "NOT_DIAGONAL":
        return None
    if keys["SCAN_CURVETYPE"] == "PDD":
        return Curve("depth dose", field_mm, zero, zero, position, ssd_mm + position, dose)
    depth = zero + float(keys["SCAN_DEPTH"])
    lateral = position * sad_mm / (ssd_mm + depth)
    u, v = (lateral, zero) if keys["SCAN_CURVETYPE"] == "CROSSPLANE_PROFILE" else (zero, lateral)
    return Curve("profile", field_mm, u, v, depth, ssd_mm + depth, dose)
