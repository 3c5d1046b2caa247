// The beam's-eye view of fluence and apertures: X runs right and Y up, all at one scale.

import { css, sequential } from "report/colours.js";
import { contextOf, el, quiet, section } from "report/elements.js";
import { fixed } from "report/text.js";
import { clamp } from "report/volumes.js";

/** @import { Beam, ControlPoint, Fluence, Result, Segment } from "contract" */
/** @typedef {{ x: number[], y: number[], colour: string }} Rectangle  from and to, in mm */

const SIZE = 240;
const MOST_CONTROL_POINTS = 24;

/** @type {(caption: string, rectangles: Rectangle[], widthMm: number) => HTMLElement} */
function picture(caption, rectangles, widthMm) {
  const canvas = el("canvas", { width: SIZE, height: SIZE, role: "img", ariaLabel: caption });
  const context = contextOf(canvas);
  /** @param {number} mm */
  const pixel = (mm) => Math.round(SIZE * (0.5 + mm / widthMm));
  for (const { x, y, colour } of rectangles) {
    context.fillStyle = colour;
    context.fillRect(pixel(x[0]), pixel(-y[1]), pixel(x[1]) - pixel(x[0]), pixel(-y[0]) - pixel(-y[1]));
  }
  return el("figure", null, canvas, el("figcaption", null, caption));
}

/** @type {(fluence: Fluence, mostMu: number) => Rectangle[]} */
const beamlets = ({ x_edges_mm, y_edges_mm, delivered_mu }, mostMu) =>
  delivered_mu.map((mu, n) => {
    const i = n % (x_edges_mm.length - 1);
    const j = Math.floor(n / (x_edges_mm.length - 1));
    return { x: x_edges_mm.slice(i, i + 2), y: y_edges_mm.slice(j, j + 2), colour: css(sequential(mu / mostMu)) };
  });

/** @type {(aperture: Segment | ControlPoint, boundariesMm: number[]) => Rectangle[]} */
function fieldAndLeaves({ jaws_mm: [x1, x2, y1, y2], x1_leaves_mm, x2_leaves_mm }, boundariesMm) {
  const leaves = x1_leaves_mm.flatMap((left, pair) => {
    const y = boundariesMm.slice(pair, pair + 2).map((mm) => clamp(mm, y1, y2));
    const colour = pair % 2 ? "#66717f" : "#7b8694";
    return [
      { x: [x1, clamp(left, x1, x2)], y, colour },
      { x: [clamp(x2_leaves_mm[pair], x1, x2), x2], y, colour },
    ];
  });
  return [{ x: [x1, x2], y: [y1, y2], colour: "#fde725" }, ...leaves];
}

/** @type {(beam: Beam, gantryDeg: number) => string} */
const angles = ({ collimator_deg, couch_deg }, gantryDeg) =>
  `Gantry ${Number(fixed(gantryDeg))}°${collimator_deg ? `, collimator ${collimator_deg}°` : ""}${couch_deg ? `, couch ${couch_deg}°` : ""}`;

/** @param {Beam} beam */
const meterset = (beam) =>
  beam.control_points.at(-1)?.cumulative_mu ?? beam.segments.reduce((sum, segment) => sum + segment.weight, 0);

/** @param {Result} result */
export function beamsSection({ beams, monitor_units, scheduled }) {
  /** @param {number} weight */
  const amount = (weight) => (monitor_units === null ? `weight ${weight.toPrecision(3)}` : `${fixed(weight)} MU`);
  const maps = beams.flatMap((beam) =>
    beam.sectors.length
      ? beam.sectors.map(({ gantry_deg, fluence }) => ({ caption: angles(beam, gantry_deg), fluence }))
      : { caption: `${angles(beam, beam.gantry_deg)}: ${amount(meterset(beam))}`, fluence: beam.fluence },
  );
  const edgesMm = maps.flatMap(({ fluence }) => [...fluence.x_edges_mm, ...fluence.y_edges_mm]);
  const widthMm = 2 * (6 + Math.max(...edgesMm.map(Math.abs)));
  const mostMu = Math.max(...maps.map(({ fluence }) => Math.max(...fluence.delivered_mu)));

  /** @param {Beam} beam */
  function apertures({ segments, control_points, gantry_deg, leaf_boundaries_mm }) {
    /** @type {(caption: string, aperture: Segment | ControlPoint) => HTMLElement} */
    const view = (caption, aperture) => picture(caption, fieldAndLeaves(aperture, leaf_boundaries_mm), widthMm);
    const every = Math.ceil(control_points.length / MOST_CONTROL_POINTS);
    return [
      segments.map((segment, n) => view(`${gantry_deg}° no. ${n + 1}: ${amount(segment.weight)}`, segment)),
      control_points
        .filter((_, n) => n % every === 0)
        .map((point) => view(`${fixed(point.gantry_deg, 0)}°, after ${amount(point.cumulative_mu)}`, point)),
    ];
  }

  return section(
    scheduled ? "Beams of the adapted plan" : "Beams",
    quiet(
      `Delivered fluence from 0 (dark) to ${amount(mostMu)} (yellow). Each picture is ${fixed(widthMm, 0)} mm wide.`,
    ),
    el(
      "div",
      { className: "beams" },
      maps.map(({ caption, fluence }) => picture(caption, beamlets(fluence, mostMu), widthMm)),
    ),
    el("h2", null, beams[0].control_points.length ? "Some of the control points" : "Segments"),
    el("div", { className: "beams" }, beams.map(apertures)),
  );
}
