"""The tutorial's picture: a day of the synthetic neck, which has grown thinner.

python -m benchmarks.neck_day docs/neck.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import reopt
from reopt.formats.dicom.synthetic import synthetic_site
from reopt.library.plots import colours_of, draw_axial
from reopt_registration import follow

SHOWN = ("ptv70", "ptv63", "ptv56", "parotid_left", "parotid_right", "spinal_cord")
AT_MM = (0.0, -5.0, 33.75)


def main(path: str) -> None:
    slices, rtstruct = synthetic_site("neck")
    case = reopt.plan(reopt.read([*slices, rtstruct]), "head-and-neck-70")
    today = follow(case, reopt.read_image(synthetic_site("neck", weeks_later=True)[0]))
    print(case, day := reopt.adapt(case, today), sep="\n\n")

    figure = Figure((14, 4.2), layout="constrained")
    *panels, histogram = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.3])
    shown = {
        "Reference, at planning": (case.reference, case.anatomy.image, case.anatomy.structures),
        "Scheduled, weeks later": (day.scheduled, today.image, today.structures),
        "Adapted": (day.adapted, today.image, today.structures),
    }
    for axes, (title, (plan, image, structures)) in zip(panels, shown.items(), strict=True):
        percent, outlines = 100 * plan.dose_gy / 70, {role: structures[role] for role in SHOWN}
        wash = draw_axial(axes, image, outlines, plan.grid, percent, AT_MM)
        axes.set(title=title, xlabel="", xticks=[], yticks=[])
    figure.colorbar(wash, ax=panels, label="% of 70 Gy", shrink=0.7)
    for plan, style in (day.adapted, "-"), (day.scheduled, "--"):
        for role, colour in colours_of([*SHOWN]).items():
            dvh = plan.dvhs[role]
            curve = np.r_[0, dvh.dose_gy], np.r_[100, 100 * dvh.volume_cc / dvh.cc]
            histogram.plot(*curve, style, color=colour, label=role * (style == "-"))
    histogram.set(title="Adapted, and scheduled dashed", xlabel="dose (Gy)", ylabel="volume (%)")
    figure.legend(loc="outside lower center", ncols=len(SHOWN), frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
