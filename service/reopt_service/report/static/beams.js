// Each beam as the source sees it: X runs right and Y up, all at one scale.
"use strict";

function beamViewer(beams) {
  const SIZE = 240, MOST_APERTURES = 24;
  const parts = beams.flatMap((beam) => (beam.sectors.length ? beam.sectors.map((sector) => ({ ...beam, ...sector })) : beam));
  const maps = parts.map((part) => part.fluence);
  const reach = 6 + Math.max(...maps.flatMap((map) => [...map.x_edges_mm, ...map.y_edges_mm].map(Math.abs)));
  const most = Math.max(...maps.map((map) => Math.max(...map.delivered_mu)));

  const amount = (weight) => (DATA.result.monitor_units === null ? `weight ${weight.toPrecision(3)}` : `${fixed(weight)} MU`);

  function picture(caption, draw) {
    const canvas = el("canvas", { width: SIZE, height: SIZE, role: "img", "aria-label": caption });
    const context = canvas.getContext("2d"), pixel = (mm) => Math.round(SIZE / 2 + (mm * SIZE) / reach / 2);
    draw((x1, x2, y1, y2, colour) => {
      context.fillStyle = colour;
      context.fillRect(pixel(x1), pixel(-y2), pixel(x2) - pixel(x1), pixel(-y1) - pixel(-y2));
    });
    return el("figure", null, canvas, el("figcaption", null, caption));
  }
  const name = (beam) => `Gantry ${+fixed(beam.gantry_deg)}°` + (beam.collimator_deg ? `, collimator ${beam.collimator_deg}°` : "")
    + (beam.couch_deg ? `, couch ${beam.couch_deg}°` : "");

  const total = (beam) => beam.control_points.at(-1)?.cumulative_mu ?? beam.segments.reduce((sum, s) => sum + s.weight, 0);
  function apertures({ segments, control_points: points, gantry_deg }) {
    const every = Math.ceil(points.length / MOST_APERTURES);
    return [...segments.map((segment, n) => [`${gantry_deg}° no. ${n + 1}: ${amount(segment.weight)}`, segment]),
      ...points.filter((_, n) => n % every === 0).map((point) => [`${fixed(point.gantry_deg, 0)}°, after ${amount(point.cumulative_mu)}`, point])];
  }

  const fluence = (beam) => picture(name(beam) + (beam.sectors.length ? "" : `: ${amount(total(beam))}`), (box) => {
    const { x_edges_mm: x, y_edges_mm: y, delivered_mu: mu } = beam.fluence, columns = x.length - 1;
    mu.forEach((value, n) => {
      const i = n % columns, j = Math.floor(n / columns);
      box(x[i], x[i + 1], y[j], y[j + 1], css(HEAT(value / most)));
    });
  });
  const leaves = (beam) => apertures(beam).map(([caption, segment]) => picture(caption, (box) => {
    const [x1, x2, y1, y2] = segment.jaws_mm, sides = beam.leaf_boundaries_mm;
    box(x1, x2, y1, y2, "#fde725");
    segment.x1_leaves_mm.forEach((left, pair) => {
      const low = Math.max(sides[pair], y1), high = Math.min(sides[pair + 1], y2), shade = pair % 2 ? "#66717f" : "#7b8694";
      const within = (mm) => Math.max(x1, Math.min(x2, mm));
      if (low < high) {
        box(x1, within(left), low, high, shade);
        box(within(segment.x2_leaves_mm[pair]), x2, low, high, shade);
      }
    });
  }));
  return section("Beams",
    el("p", { className: "quiet" }, `Delivered fluence from 0 (dark) to ${amount(most)} (yellow). Each picture is ${fixed(2 * reach, 0)} mm wide.`),
    el("div", { className: "beams" }, parts.map(fluence)),
    el("h2", null, beams[0].control_points.length ? "Some of the control points" : "Segments"), el("div", { className: "beams" }, beams.flatMap(leaves)));
}
