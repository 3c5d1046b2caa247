"""The smallest margin that covers the CTV in 90% of courses, and the organs' dose at that margin."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.evaluate.uncertainty import smallest_margin_mm
from reopt_service.replay.courses import Courses, Resampling
from reopt_service.replay.errors import error_of

BOOTSTRAPS = 400


def needed_margin(by_margin_mm: Mapping[float, Courses], plan: str, how: Resampling) -> dict[str, Any]:
    """`margin_mm` is None where it lies outside those that were tried, and `bound` then says on which side.

    So is an end of its 90% interval, which comes from drawing the seeds and the courses again.
    """
    margins_mm = np.array(sorted(by_margin_mm))
    courses, limit = [by_margin_mm[mm] for mm in margins_mm], how.coverage.limit.value
    coverage, rng = np.array([each.coverage for each in courses]), np.random.default_rng([how.seed, 8])
    margin_mm = smallest_margin_mm(margins_mm, coverage, limit)
    again_mm = [
        smallest_margin_mm(margins_mm, coverage[:, _drawn_again(courses[0].seeds, rng)], limit)
        for _ in range(BOOTSTRAPS)
    ]
    medians_gy = {name: [np.median(each.mean_gy[name]) for each in courses] for name in courses[0].mean_gy}
    return {
        "plan": plan,
        "tried_mm": margins_mm.tolist(),
        "margin_mm": _rounded(margin_mm),
        "bound": {-np.inf: "at most the smallest", np.inf: "over the largest"}.get(margin_mm),
        "interval_mm": [_rounded(mm) for mm in np.percentile(again_mm, [5, 95], method="nearest")],
        "van_herk_mm": error_of(plan, how.errors).van_herk_mm().round(1).tolist(),
        "mean_gy": {
            name: round(float(np.interp(margin_mm, margins_mm, gy)), 2)
            for name, gy in medians_gy.items()
            if np.isfinite(margin_mm)
        },
    }


def _drawn_again(seeds: Integers, rng: np.random.Generator) -> Integers:
    known = np.unique(seeds)
    groups = [np.flatnonzero(seeds == seed) for seed in rng.choice(known, len(known))]
    return np.concatenate([rng.choice(group, len(group)) for group in groups])


def _rounded(mm: float | Floats) -> float | None:
    return round(float(mm), 1) if np.isfinite(mm) else None
