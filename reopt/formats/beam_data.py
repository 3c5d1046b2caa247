"""Water-tank measurements: tables as matRad's kernel tool keeps them, and PTW `.mcc` scans."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from reopt.arrays import Floats
from reopt.dose.fitting import BeamData, Curve
from reopt.errors import InputError

FLAT_RADIUS_MM = 200  # beyond it the primary collimator shades the corners, which no field here reaches


def read_beam_data(paths: Sequence[Path]) -> BeamData:
    """One folder of tables (tpr.dat, of.dat, primflu.dat, params.dat), or any number of .mcc files."""
    try:
        if len(paths) == 1 and (paths[0] / "tpr.dat").exists():
            data = _read_tables(paths[0])
        else:
            files = [
                file for path in paths for file in (sorted(path.glob("*.mcc")) if path.is_dir() else [path])
            ]
            data = _read_scans(files)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, IndexError) as error:
        raise InputError(f"Cannot read the beam data: {type(error).__name__}: {error}") from None
    if not all(np.isfinite(c.dose).all() and (c.kind == "profile" or c.dose.min() > 0) for c in data.curves):
        raise InputError("The beam data holds a dose that is not a positive number.")
    return data


def _read_tables(folder: Path) -> BeamData:
    lines = (line.split() for line in (folder / "params.dat").read_text("latin-1").splitlines())
    settings = {words[0]: float(words[1]) for words in lines if words and not words[0].startswith("#")}
    ratios, output, fluence = (np.loadtxt(folder / f"{name}.dat") for name in ("tpr", "of", "primflu"))
    sad_mm, reference_mm = settings["SAD"], settings["dose_reference_depth"]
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
    radii = np.arange(0, FLAT_RADIUS_MM + 1, 20.0)
    factors = np.interp(radii, *fluence.T) / fluence[0, 1]
    off_axis = tuple((float(r), round(float(factor), 4)) for r, factor in zip(radii, factors, strict=True))
    return BeamData(curves, sad_mm, off_axis, settings["fwhm_gauss"] / np.sqrt(8 * np.log(2)))


def _read_scans(files: Sequence[Path]) -> BeamData:
    """Tank scans are relative, so each profile is tied to its field's depth dose at the centre."""
    scans = [
        (
            dict(re.findall(r"^\s*(\w+)=(.*?)\s*$", head, re.MULTILINE)),
            np.loadtxt(data.splitlines(), usecols=(0, 1)),
        )
        for file in files
        for head, data in re.findall(
            r"BEGIN_SCAN +\d+(.*?)BEGIN_DATA(.*?)END_DATA", file.read_text("latin-1"), re.S
        )
    ]
    curves = [curve for keys, table in scans if (curve := _scan_curve(keys, table))]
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
    return BeamData(tied, float(scans[0][0]["ISOCENTER"]))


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
