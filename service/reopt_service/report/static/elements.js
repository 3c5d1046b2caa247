// Building the page. Strings always become text nodes, so no name can become markup.
"use strict";

const DATA = JSON.parse(document.getElementById("data").textContent);
const MAIN = document.querySelector("main");

function el(tag, properties, ...children) {
  const node = document.createElement(tag);
  for (const [key, value] of Object.entries(properties ?? {})) {
    if (key.includes("-") || key === "role") node.setAttribute(key, value);
    else node[key] = value;
  }
  node.append(...children.flat(2).filter((child) => child !== null && child !== undefined && child !== false));
  return node;
}

const section = (title, ...children) => el("section", null, el("h2", null, title), ...children);
const labelled = (text, control) => el("label", null, text, control);
const fixed = (value, digits = 1) => value?.toFixed(digits) ?? "none";

const findingLine = ({ code, severity, text }) => el("p", { className: severity === "review" ? "warning" : "note" },
  el("b", null, `${severity === "review" ? "Review" : "Note"} (${code}): `), text);

function table(headers, rows, properties) {
  const head = el("tr", null, headers.map((text) => el("th", { scope: "col" }, text)));
  const body = rows.map((row) => el("tr", null, row.map((cell) => el("td", null, cell))));
  return el("table", properties, el("thead", null, head), el("tbody", null, body));
}

function facts(pairs) {
  const entry = ([name, value]) => el("div", null, el("dt", null, name), el("dd", null, value));
  return el("dl", { className: "facts" }, pairs.filter(Boolean).map(entry));
}

function select(options, properties) {
  return el("select", properties, options.map(([value, text]) => el("option", { value }, text)));
}

// After Okabe and Ito (2008), whose colours stay apart under the common colour blindnesses. Yellow is kept for isodoses.
const NAMED = { ptv: "#e8351e", ctv: "#ff8fd0", rectum: "#00a06a", bladder: "#3d9df0", body: "#777777",
  femur_left: "#9966e0", femur_right: "#b07a3c", rectal_wall: "#00573f", bladder_wall: "#124a96" };
const SPARE = ["#e69f00", "#00a5b5", "#a3246c", "#7a8a00", "#5566aa", "#999999"];
const COLOURS = new Map(Object.entries(NAMED));
function colourOf(name) {
  if (!COLOURS.has(name)) COLOURS.set(name, SPARE[(COLOURS.size - Object.keys(NAMED).length) % SPARE.length]);
  return COLOURS.get(name);
}

// Maps 0..1 through evenly spaced colours.
function ramp(...stops) {
  return (share) => {
    const place = Math.max(0, Math.min(0.9999, share)) * (stops.length - 1), low = Math.floor(place);
    return stops[low].map((channel, c) => channel + (place - low) * (stops[low + 1][c] - channel));
  };
}
const HEAT = ramp([68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]);
const SIGNED = ramp([0, 114, 255], [255, 255, 255], [255, 120, 0]);
const css = (rgb) => `rgb(${rgb.map(Math.round)})`;
const swatch = (colour) => el("span", { className: "key", style: `background:${colour}` });
