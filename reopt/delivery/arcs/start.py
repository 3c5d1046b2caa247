"""An arc's first leaves, from the LP's fluence map for each sector."""

from collections.abc import Sequence

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.apertures.variables import Variables
from reopt.delivery.technique import Apertures, ApertureTechnique
from reopt.dose.arcs import Arc
from reopt.dose.beams import Field, averaging
from reopt.lbfgs import Lbfgs

FIT_STEPS = 60


def sweeps(arc: Arc, field: Field, sectors: Sequence[tuple[Field, Floats]]) -> Apertures:
    """The leaves sweep to and fro, once over each sector's map (Craft et al. 2012)."""
    place = arc.sectors_passed
    sector = np.minimum(place.astype(int), len(sectors) - 1)
    tips, totals = np.zeros((len(place), len(field.open), 2)), []
    for k, (own, values) in enumerate(sectors):
        steps = np.diff(averaging(own.y_edges_mm, field.y_edges_mm) @ values, prepend=0, append=0)
        rises, falls = steps.clip(0).cumsum(axis=1), (-steps).clip(0).cumsum(axis=1)
        totals.append(total := max(float(np.quantile(rises[:, -1], 0.8)), 1e-3))
        share = (place[sector == k] - k if k % 2 else 1 - (place[sector == k] - k)).clip(0.1, 0.9)
        for row, (up, down) in enumerate(zip(rises, falls, strict=True)):
            if up[-1] > 0.05 * total:
                when = share * up[-1]
                left, right = own.x_edges_mm[up.searchsorted(when)], own.x_edges_mm[down.searchsorted(when)]
                tips[sector == k, row] = np.column_stack(
                    [left, left + (right - left) * min(up[-1] / total, 1)]
                )
            else:
                tips[sector == k, row] = own.x_edges_mm.mean()
    return Apertures(np.array(totals)[sector[:-1]] * np.diff(place), tips)


def fitted_to_sectors(
    technique: ApertureTechnique, apertures: Sequence[Apertures], maps: Sequence[Floats]
) -> list[Apertures]:
    """A least-squares fit to the maps, blurred along the leaves. The views of a sector share its map."""
    variables, fine, sectors = Variables(technique, apertures), technique.matrix.fields, technique.setup.beams
    owner = [
        min(
            technique.setup.parts[view.number],
            key=lambda k: abs((sectors[k].gantry_deg - view.beam.gantry_deg + 180) % 360 - 180),
        )
        for view in technique.views
    ]
    member = (np.arange(len(sectors))[:, None] == owner).astype(np.float32)
    wanted = np.zeros((len(sectors), *technique.shape[1:]), np.float32)
    for k, (field, values) in enumerate(zip(technique.beamlets, maps, strict=True)):
        own = fine[owner.index(k)]
        rows = np.count_nonzero(np.diff(own.y_edges_mm))
        across = averaging(field.y_edges_mm, own.y_edges_mm[: rows + 1])
        wanted[k, :rows] = across @ values @ averaging(field.x_edges_mm, own.x_edges_mm).T
    columns = np.arange(technique.shape[2])
    blur = np.exp(-(((columns[:, None] - columns) / 5) ** 2) / 2).astype(np.float32) / np.float32(600)

    def misfit(fluence: Floats, _: float) -> tuple[float, Floats, float]:
        error = member @ fluence.reshape(len(owner), -1) - wanted.reshape(len(sectors), -1)
        blurred = (error.reshape(-1, len(columns)) @ blur).reshape(error.shape)
        return float(np.vdot(error, blurred)), (2 * member.T @ blurred).ravel(), 0.0

    lbfgs = Lbfgs(lambda x: variables.evaluate(x, misfit), variables.start, variables.low, variables.high)
    lbfgs.run(FIT_STEPS)
    return variables.apertures(lbfgs.x)
