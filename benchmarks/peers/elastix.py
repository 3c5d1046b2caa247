"""elastix's rigid and B-spline registration, on each folder named on standard input.

Grid, levels, samples and bins are those of its model zoo's pelvis set Par0059 (Florkow et al. 2019). Its
rigidity penalty is left for the default one on bending, since organs here change their size.
"""

import sys
import time
from pathlib import Path

import itk
import numpy as np

settings = itk.ParameterObject.New()
settings.AddParameterMap(settings.GetDefaultParameterMap("rigid", 3))
settings.AddParameterMap(settings.GetDefaultParameterMap("bspline", 3, 10.0))
for key, value in (
    ("MaximumNumberOfIterations", 200),
    ("NumberOfSpatialSamples", 65536),
    ("NumberOfHistogramBins", 64),
):
    settings.SetParameter(1, key, str(value))

for line in sys.stdin:
    folder = Path(line.strip())
    pair = np.load(folder / "pair.npz")
    fixed, moving = (itk.image_from_array(pair[name]) for name in ("fixed", "moving"))
    for image in fixed, moving:
        image.SetSpacing([2.0] * 3)
    method = itk.ElastixRegistrationMethod.New(fixed, moving, parameter_object=settings, log_to_console=False)
    began = time.perf_counter()
    method.Update()
    seconds = time.perf_counter() - began
    field = itk.transformix_deformation_field(
        moving, method.GetTransformParameterObject(), output_directory=str(folder)
    )
    np.save(folder / "field.npy", itk.array_from_image(field))
    print(seconds, flush=True)
