"""The translations under which two images' bones are alike, wherever today's frame may lie."""

import numpy as np
from scipy import fft, ndimage

from reopt.arrays import Floats
from reopt.kernels import on_all_cores
from reopt_registration.bones import Bones

LEAST_OVERLAP = 0.3  # of the largest that any translation gives
RIVAL, RIVALS = 0.6, 6  # of the best correlation; and how many such peaks are kept
TIE, TIES = 0.85, 16  # more of these, for a long spine has a peak at each vertebra


def likely_translations(planned: Bones, today: Bones) -> list[Floats]:
    """From planning to today, best first: the peaks of the masked cross-correlation (Padfield 2012)."""
    shape = [m + n - 1 for m, n in zip(planned.grid.shape, today.grid.shape, strict=True)]
    padded = [fft.next_fast_len(size, real=True) for size in shape]
    # The root keeps a few dense bones, which a short scan may miss, from outweighing all others.
    a, b = np.sqrt(planned.hu[::-1, ::-1, ::-1]), np.sqrt(today.hu)
    factors = [
        known * each**n
        for each, known in ((a, planned.known[::-1, ::-1, ::-1]), (b, today.known))
        for n in range(3)
    ]
    spectra = on_all_cores(lambda each: fft.rfftn(each.astype(np.float32), padded), factors)
    count, sum_a, sum_aa, sum_b, sum_bb, sum_ab = on_all_cores(
        lambda pair: fft.irfftn(spectra[pair[0]] * spectra[3 + pair[1]], padded),
        [(0, 0), (1, 0), (2, 0), (0, 1), (0, 2), (1, 1)],
    )
    if not (enough := count > max(LEAST_OVERLAP * count.max(), 1)).any():
        return []
    count, sum_a, sum_aa, sum_b, sum_bb, sum_ab = (
        each[enough] for each in (count, sum_a, sum_aa, sum_b, sum_bb, sum_ab)
    )
    spread = np.sqrt((sum_aa - sum_a**2 / count).clip(0) * (sum_bb - sum_b**2 / count).clip(0))
    scores = np.zeros(padded, np.float32)
    scores[enough] = (sum_ab - sum_a * sum_b / count) / (spread + 0.05 * spread.max() + 1e-6)

    high = np.argwhere(scores > max(RIVAL * scores.max(), 0))
    if not len(high):
        return []
    low = high.min(axis=0)
    part = scores[*map(slice, low, high.max(axis=0) + 1)]
    peaks = np.argwhere((part == ndimage.maximum_filter(part, 3)) & (part > RIVAL * part.max()))
    kept = np.clip(np.count_nonzero(part[*peaks.T] > TIE * part.max()), RIVALS, TIES)
    peaks = low + peaks[np.argsort(-part[*peaks.T], kind="stable")[:kept]]
    last_mm = planned.grid.centres_mm(np.array(planned.grid.size - 1))
    return list(today.grid.origin_mm + peaks[:, ::-1] * today.grid.spacing_mm - last_mm)
