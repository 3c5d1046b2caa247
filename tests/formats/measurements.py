"""Made-up water-tank data, in the two forms that are read."""

import numpy as np

SIDES, DEPTHS = (40, 100, 200), np.arange(20, 301, 20)
OUTPUT = np.column_stack([SIDES, [0.88, 1, 1.1]])
RATIOS = np.block([[0, *SIDES], [DEPTHS[:, None], np.exp(-np.outer(DEPTHS, [0.0034, 0.003, 0.0026]))]])


def table(rows):
    return "# measured at 21 °C\n" + "".join(
        "\t".join(f"{value:.5f}" for value in row) + "\n" for row in rows
    )


TABLES = {
    "tpr.dat": table(RATIOS),
    "of.dat": table(OUTPUT),
    "primflu.dat": table([[0, 1], [100, 1.03], [250, 1.04]]),
    "params.dat": "SAD 1000.0\nphoton_energy 10\nfwhm_gauss 6.5\n"
    "dose_reference_ssd 900\ndose_reference_depth 100\n",
}
KEYS = "ENERGY=10.00 ISOCENTER=1000.00 SSD=900.0 FIELD_INPLANE=100 FIELD_CROSSPLANE=100 SCAN_CURVETYPE=PDD"
SCAN = "\n".join(
    [
        "BEGIN_SCAN_DATA\nCOMMENT=21 °C\nBEGIN_SCAN 1",
        *KEYS.split(),
        "BEGIN_DATA",
        *(f"\t{depth:.2f}\t{np.exp(-0.0045 * depth):.4E}" for depth in DEPTHS),
        "END_DATA\nEND_SCAN 1\nEND_SCAN_DATA\n",
    ]
)
