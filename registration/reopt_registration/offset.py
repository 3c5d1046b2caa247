"""An uncalibrated image may be too bright throughout, and then its air would pass for tissue."""

from dataclasses import replace

import numpy as np

from reopt.anatomy.image import AIR_HU, Image
from reopt.findings import Finding, note

LEAST_OFFSET_HU = 200  # scanners and patients differ by far less
AGREE_HU = 150


def without_offset(image: Image) -> tuple[Image, list[Finding]]:
    """The middle of a scan is mostly soft tissue, near 0 HU. Air, if it is seen, is more exact."""
    _, rows, columns = image.hu.shape
    tissue_hu = float(np.median(image.hu[:, rows // 3 : -rows // 3 : 2, columns // 3 : -columns // 3 : 2]))
    if tissue_hu < LEAST_OFFSET_HU:
        return image, []
    thin = image.hu[:, ::4, ::4]
    air = thin[np.abs(thin - (AIR_HU + tissue_hu)) < AGREE_HU]
    offset = round(float(np.median(air)) - AIR_HU if len(air) > 0.02 * thin.size else tissue_hu)
    lowered = (image.hu.clip(AIR_HU + offset) - offset).astype(np.int16)
    return replace(image, hu=lowered), [
        note("input", f"The image's CT numbers are {offset} HU too high, and are lowered by that.")
    ]
