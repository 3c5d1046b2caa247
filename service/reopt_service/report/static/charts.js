// Line charts, in SVG. A click on a name in the legend switches its curves.
"use strict";

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.flat());
  return node;
}

// Round numbers that span the values.
function ticks(values, whole) {
  const low = Math.min(...values), high = Math.max(low + 1e-6, ...values), rough = Math.max((high - low) / 10, whole ? 1 : 0.01);
  const power = 10 ** Math.floor(Math.log10(rough)), step = power * [1, 2, 5, 10].find((times) => times * power >= rough);
  const first = Math.floor(low / step + 1e-6), count = Math.max(1, Math.ceil(high / step - 1e-6) - first);
  return Array.from({ length: count + 1 }, (_, n) => +((first + n) * step).toPrecision(10));
}

// A series is { name, x, y, colour }, and perhaps { dash, width, mark, hollow, hint }. `hidden` is a set of names, which clicks change.
function chart(label, series, xTitle, yTitle, hidden = new Set()) {
  const [LEFT, RIGHT, TOP, BOTTOM] = [48, 588, 10, 290];
  const xs = ticks(series.flatMap((each) => each.x), true), ys = ticks(series.flatMap((each) => each.y));
  const scale = (marks, from, to) => (value) => from + ((value - marks[0]) * (to - from)) / (marks.at(-1) - marks[0]);
  const px = scale(xs, LEFT, RIGHT), py = scale(ys, BOTTOM, TOP);
  const text = (x, y, anchor, words, more) => svg("text", { x, y, "text-anchor": anchor, ...more }, String(words));
  const MARKS = { left: "m-9,0l9,-6v12z", right: "m9,0l-9,-6v12z", dot: "m-4,0a4,4 0 1 0 8,0a4,4 0 1 0 -8,0" };
  const curves = series.map(({ name, x, y, colour, dash = "none", width = 2.4, mark, hollow, hint = name }) => svg("g", {}, svg("title", {}, hint),
    svg("polyline", { points: x.map((value, n) => `${px(value)},${py(y[n])}`).join(" "), fill: "none", stroke: colour, "stroke-width": width, "stroke-dasharray": dash }),
    mark ? x.map((value, n) => svg("path", { d: `M${px(value)},${py(y[n])}${MARKS[mark]}`, fill: hollow ? "#fff" : colour, stroke: "#000", "stroke-width": hollow ? 2 : 0.5 })) : []));
  const readout = text(RIGHT - 4, TOP + 14, "end", "");
  const picture = svg("svg", { viewBox: "0 0 600 330", role: "img", "aria-label": label },
    svg("path", { d: [...xs.map((x) => `M${px(x)},${TOP}V${BOTTOM}`), ...ys.map((y) => `M${LEFT},${py(y)}H${RIGHT}`)].join(""), stroke: "#e6e9ed" }),
    xs.map((x) => text(px(x), BOTTOM + 16, "middle", x)), ys.map((y) => text(LEFT - 5, py(y) + 4, "end", y)),
    text(318, 324, "middle", xTitle), text(-150, 12, "middle", yTitle, { transform: "rotate(-90)" }), curves, readout);
  picture.onpointermove = (event) => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(picture.getScreenCTM().inverse());
    const back = (marks, from, to, value) => fixed(marks[0] + ((value - from) * (marks.at(-1) - marks[0])) / (to - from));
    readout.textContent = `${back(xs, LEFT, RIGHT, at.x)}, ${back(ys, BOTTOM, TOP, at.y)}`;
  };
  const show = () => series.forEach(({ name }, n) => { curves[n].style.display = hidden.has(name) ? "none" : ""; });
  const legend = [...new Map(series.map(({ name, colour }) => [name, colour]))].map(([name, colour]) => el("label", null,
    el("input", { type: "checkbox", checked: !hidden.has(name), oninput() { hidden[this.checked ? "delete" : "add"](name); show(); } }), swatch(colour), name));
  show();
  return el("div", { className: "chart" }, picture, el("div", { className: "controls legend" }, legend));
}

// `others` are drawn dashed. A goal is a triangle, hollow if it is missed.
const HIDDEN_CURVES = new Set();
function dvhChart(dvhs, others = [], goals = [], otherName = "scheduled") {
  const curve = (more) => (dvh) => ({ name: dvh.structure, x: dvh.dose_gy, y: dvh.volume_percent, colour: colourOf(dvh.structure), ...more(dvh) });
  const marks = goals.filter((goal) => goal.volume_percent !== null).map((goal) => ({ name: goal.structure, x: [goal.limit_gy], y: [goal.volume_percent],
    colour: colourOf(goal.structure), mark: goal.goal.includes("<") ? "left" : "right", hollow: !goal.met, hint: `${goal.structure} ${goal.goal}` }));
  return chart("Dose-volume histograms", [...dvhs.map(curve(() => ({}))),
    ...others.map(curve((dvh) => ({ dash: "6 4", width: 1.4, hint: `${dvh.structure}, ${otherName}` }))), ...marks], "Dose (Gy)", "Volume (%)", HIDDEN_CURVES);
}
