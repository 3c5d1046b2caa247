// Line charts, in SVG. A click on a name in the legend switches its curves.

import { colourOf } from "report/colours.js";
import { el, labelled, swatch } from "report/elements.js";
import { fixed } from "report/text.js";

/** @import { Dvh, Goal } from "contract" */

const [LEFT, RIGHT, TOP, BOTTOM] = [48, 588, 10, 290];
const MARKERS = { left: "m-9,0l9,-6v12z", right: "m9,0l-9,-6v12z", dot: "m-4,0a4,4 0 1 0 8,0a4,4 0 1 0 -8,0" };

/**
 * @typedef {{ name: string, x: number[], y: number[], colour: string, hint?: string }} Points
 * @typedef {Points & { dash?: string, width?: number, marker?: keyof typeof MARKERS, hollow?: boolean }} Series
 * @typedef {ReturnType<typeof axis>} Axis
 */

/**
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 */
function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.append(...children);
  return node;
}

/** @type {(x: number, y: number, anchor: string, words: string | number, transform?: string) => SVGElement} */
const text = (x, y, anchor, words, transform = "") =>
  svg("text", { x, y, "text-anchor": anchor, transform }, String(words));

/**
 * Round ticks that span the values, laid between two pixels.
 * @param {number[]} values
 * @param {number} leastStep
 * @param {number} from
 * @param {number} to
 */
function axis(values, leastStep, from, to) {
  const low = Math.min(...values);
  const high = Math.max(low + 1e-6, ...values);
  const rough = Math.max((high - low) / 10, leastStep);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((times) => times * power >= rough) ?? 10);
  const first = Math.floor(low / step + 1e-6);
  const count = Math.max(1, Math.ceil(high / step - 1e-6) - first);
  const scale = (to - from) / (count * step);
  return {
    ticks: Array.from({ length: count + 1 }, (_, n) => Number(((first + n) * step).toPrecision(10))),
    pixel: (/** @type {number} */ value) => from + (value - first * step) * scale,
    value: (/** @type {number} */ pixel) => first * step + (pixel - from) / scale,
  };
}

/** @type {(series: Series, xAxis: Axis, yAxis: Axis) => SVGElement} */
function curve({ name, x, y, colour, dash = "none", width = 2.4, marker, hollow, hint = name }, xAxis, yAxis) {
  const points = x.map((value, n) => `${xAxis.pixel(value)},${yAxis.pixel(y[n])}`);
  const lineStyle = { fill: "none", stroke: colour, "stroke-width": width, "stroke-dasharray": dash };
  const markerStyle = { fill: hollow ? "#fff" : colour, stroke: "#000", "stroke-width": hollow ? 2 : 0.5 };
  const markers = marker
    ? points.map((point) => svg("path", { d: `M${point}${MARKERS[marker]}`, ...markerStyle }))
    : [];
  return svg("g", {}, svg("title", {}, hint), svg("polyline", { points: points.join(" "), ...lineStyle }), ...markers);
}

/**
 * @param {string} label
 * @param {Series[]} series
 * @param {string} xTitle
 * @param {string} yTitle
 * @param {Set<string>} hidden  names of series, which the legend changes
 */
export function chart(label, series, xTitle, yTitle, hidden = new Set()) {
  const xAxis = axis(
    series.flatMap((each) => each.x),
    1,
    LEFT,
    RIGHT,
  );
  const yAxis = axis(
    series.flatMap((each) => each.y),
    0.01,
    BOTTOM,
    TOP,
  );
  const gridLines = [
    ...xAxis.ticks.map((x) => `M${xAxis.pixel(x)},${TOP}V${BOTTOM}`),
    ...yAxis.ticks.map((y) => `M${LEFT},${yAxis.pixel(y)}H${RIGHT}`),
  ];
  const curves = series.map((each) => curve(each, xAxis, yAxis));
  const readout = text(RIGHT - 4, TOP + 14, "end", "");
  const picture = svg(
    "svg",
    { viewBox: "0 0 600 330", role: "img", "aria-label": label },
    svg("path", { d: gridLines.join(""), stroke: "#e6e9ed" }),
    ...xAxis.ticks.map((x) => text(xAxis.pixel(x), BOTTOM + 16, "middle", x)),
    ...yAxis.ticks.map((y) => text(LEFT - 5, yAxis.pixel(y) + 4, "end", y)),
    text(318, 324, "middle", xTitle),
    text(-150, 12, "middle", yTitle, "rotate(-90)"),
    ...curves,
    readout,
  );
  picture.onpointermove = (event) => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(picture.getScreenCTM()?.inverse());
    readout.textContent = `${fixed(xAxis.value(at.x))}, ${fixed(yAxis.value(at.y))}`;
  };

  function showCurves() {
    for (const [n, { name }] of series.entries()) curves[n].style.display = hidden.has(name) ? "none" : "";
  }
  const legend = [...new Map(series.map(({ name, colour }) => [name, colour]))].map(([name, colour]) => {
    const toggle = () => {
      if (!hidden.delete(name)) hidden.add(name);
      showCurves();
    };
    return labelled(
      el("input", { type: "checkbox", checked: !hidden.has(name), oninput: toggle }),
      swatch(colour),
      name,
    );
  });
  showCurves();
  return el("div", { className: "chart" }, picture, el("div", { className: "controls legend" }, legend));
}

/** @type {Set<string>} */
const hiddenStructures = new Set();

/**
 * A goal is a triangle, hollow if it is missed.
 * @param {Dvh[]} solid
 * @param {Dvh[]} dashed
 * @param {Goal[]} goals
 * @param {string} dashedName
 */
export function dvhChart(solid, dashed = [], goals = [], dashedName = "scheduled") {
  /** @type {(name: string, x: number[], y: number[]) => Points} */
  const points = (name, x, y) => ({ name, x, y, colour: colourOf(name) });
  /** @param {Dvh} dvh */
  const histogram = (dvh) => points(dvh.structure, dvh.dose_gy, dvh.volume_percent);
  /** @type {(goal: Goal) => Series[]} */
  const triangle = ({ structure, goal, limit_gy, volume_percent, met }) => {
    if (volume_percent === null) return [];
    const marker = goal.includes("<") || goal.startsWith("CV") ? "left" : "right";
    return [{ ...points(structure, [limit_gy], [volume_percent]), marker, hollow: !met, hint: `${structure} ${goal}` }];
  };
  const series = [
    ...solid.map(histogram),
    ...dashed.map((dvh) => ({ ...histogram(dvh), dash: "6 4", width: 1.4, hint: `${dvh.structure}, ${dashedName}` })),
    ...goals.flatMap(triangle),
  ];
  return chart("Dose-volume histograms", series, "Dose (Gy)", "Volume (%)", hiddenStructures);
}
