// The report's three planes through the anatomy and the dose.

import { colourOf, css, diverging, ISODOSES, sequential } from "report/colours.js";
import { contextOf, controls, el, fill, labelled, section, select, swatch } from "report/elements.js";
import { fixed } from "report/text.js";
import { AXIAL, clamp, drawIsoline, drawLabel, PLANES, planePosition, resample } from "report/volumes.js";

/** @import { Result } from "contract" */
/** @import { Properties } from "report/elements.js" */
/** @import { Plane, Volume } from "report/volumes.js" */

/**
 * @typedef {object} Anatomy
 * @property {Record<string, Volume>} volumes  `image` and `dose`; of a day, also `planning` and `scheduled`
 * @property {Record<"today" | "planning", Record<string, Volume>>} masks  by structure
 *
 * @typedef {ReturnType<typeof initialDisplay>} Display
 * @typedef {(volume: Volume, cell?: number) => Float32Array} Cut  samples a plane, `cell` pixels apart
 */

const [WIDTH, HEIGHT] = [520, 420];
const ISOLINE_CELL = 4;
const DIFFERENCE_PERCENT = 20; // the ends of the difference's colour map

/** @param {Result} result */
const initialDisplay = (result) => ({
  cursor: [...result.isocenter_mm],
  centre: result.isocenter_mm,
  prescriptionGy: result.prescription_gy,
  mmPerPixel: 0.42,
  dose: "dose",
  wash: false,
  today: true,
  planning: true,
  blend: 0,
  window: 500,
  level: 40,
});

/** @param {number} percent of the prescription */
const doseColour = (percent) => sequential(percent / 110);
/** @param {number} percent of the prescription */
const differenceColour = (percent) => diverging(0.5 + percent / DIFFERENCE_PERCENT / 2);

/** @type {(volumes: Anatomy["volumes"], display: Display, cut: Cut) => ImageData} */
function imageWithWash(volumes, display, cut) {
  const isDifference = display.dose === "difference";
  const hu = cut(volumes.image);
  const planningHu = display.blend > 0 && cut(volumes.planning);
  const gy = isDifference ? cut(volumes.dose) : display.wash && display.dose !== "none" && cut(volumes[display.dose]);
  const scheduledGy = isDifference && cut(volumes.scheduled);
  const picture = new ImageData(WIDTH, HEIGHT);
  const pixels = picture.data;
  for (let n = 0; n < hu.length; n++) {
    const value = planningHu ? hu[n] + display.blend * (planningHu[n] - hu[n]) : hu[n];
    const grey = clamp(255 * ((value - display.level) / display.window + 0.5), 0, 255);
    const percent = gy ? (100 * (gy[n] - (scheduledGy ? scheduledGy[n] : 0))) / display.prescriptionGy : 0;
    const opacity = isDifference ? Math.min(0.75, Math.abs(percent) / 12) : percent > 10 ? 0.5 : 0;
    const tint = opacity > 0.01 && (isDifference ? differenceColour(percent) : doseColour(percent));
    for (let c = 0; c < 3; c++) pixels[4 * n + c] = tint ? grey + opacity * (tint[c] - grey) : grey;
    pixels[4 * n + 3] = 255;
  }
  return picture;
}

/** @type {(context: CanvasRenderingContext2D, plane: Plane, anatomy: Anatomy, display: Display) => void} */
function paint(context, plane, { volumes, masks }, display) {
  const { cursor, centre, mmPerPixel } = display;
  /** @type {(pixels: number, cell: number, axis: number, sign: number) => number[]} */
  const positions = (pixels, cell, axis, sign) =>
    Array.from({ length: pixels / cell }, (_, n) => centre[axis] + sign * (n * cell - pixels / 2) * mmPerPixel);
  /** @type {Cut} */
  const cut = (volume, cell = 1) =>
    resample(
      volume,
      plane,
      positions(WIDTH, cell, plane.right, 1),
      positions(HEIGHT, cell, plane.down, plane.sign),
      cursor[plane.normal],
    );
  /** @param {Volume} volume */
  const lattice = (volume) => ({
    samples: cut(volume, ISOLINE_CELL),
    columns: WIDTH / ISOLINE_CELL,
    cell: ISOLINE_CELL,
  });

  context.putImageData(imageWithWash(volumes, display, cut), 0, 0);
  if (display.dose in volumes && !display.wash) {
    const dose = lattice(volumes[display.dose]);
    for (const [percent, colour] of ISODOSES) {
      drawIsoline(context, dose, (percent * display.prescriptionGy) / 100, { colour, width: 1.1 });
    }
  }
  for (const [name, mask] of display.planning ? Object.entries(masks.planning) : []) {
    drawIsoline(context, lattice(mask), 0.5, { colour: colourOf(name), width: 1.6, dotted: true });
  }
  for (const [name, mask] of display.today ? Object.entries(masks.today) : []) {
    drawIsoline(context, lattice(mask), 0.5, { colour: colourOf(name), width: 2.6 });
  }
  Object.assign(context, { font: "bold 17px system-ui", textAlign: "center" });
  const [left, right, top, bottom] = plane.letters;
  drawLabel(context, left, 12, HEIGHT / 2);
  drawLabel(context, right, WIDTH - 12, HEIGHT / 2);
  drawLabel(context, top, WIDTH / 2, 20);
  drawLabel(context, bottom, WIDTH / 2, HEIGHT - 8);
  const offset = cursor.map((mm, axis) => (mm - centre[axis]) / mmPerPixel);
  drawLabel(context, "+", WIDTH / 2 + offset[plane.right], 6 + HEIGHT / 2 + plane.sign * offset[plane.down]);
}

/** @type {Record<string, number>} */
const SCROLL_KEYS = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1 };

/** @type {(plane: Plane, anatomy: Anatomy, display: Display, changed: () => void) => { figure: HTMLElement, redraw(): void }} */
function planeView(plane, anatomy, display, changed) {
  const { origin, spacing, size } = anatomy.volumes.image;
  const axis = plane.normal;
  const [first, last] = [origin[axis], origin[axis] + spacing[axis] * (size[axis] - 1)];
  /** @param {number} mm */
  function moveTo(mm) {
    display.cursor[axis] = clamp(mm, first, last);
    changed();
  }
  /** @type {(event: Event, slices: number) => void} */
  function scroll(event, slices) {
    event.preventDefault();
    moveTo(display.cursor[axis] + slices * spacing[axis]);
  }

  const canvas = el("canvas", { width: WIDTH, height: HEIGHT, tabIndex: 0, id: plane.name.toLowerCase() });
  canvas.ariaLabel = `${plane.name} slice. Arrow keys scroll.`;
  canvas.onwheel = (event) => scroll(event, -Math.sign(event.deltaY));
  canvas.onkeydown = (event) => {
    if (event.key in SCROLL_KEYS) scroll(event, SCROLL_KEYS[event.key]);
  };
  canvas.onclick = ({ offsetX, offsetY }) => {
    const { cursor, centre } = display;
    const mm = (display.mmPerPixel * WIDTH) / canvas.clientWidth;
    cursor[plane.right] = centre[plane.right] + (offsetX - canvas.clientWidth / 2) * mm;
    cursor[plane.down] = centre[plane.down] + plane.sign * (offsetY - canvas.clientHeight / 2) * mm;
    changed();
  };
  const slider = el("input", { type: "range", min: `${first}`, max: `${last}`, step: "any", tabIndex: -1 });
  slider.ariaLabel = `${plane.name} position`;
  slider.oninput = () => moveTo(slider.valueAsNumber);
  const caption = el("figcaption");
  return {
    figure: el("figure", null, canvas, slider, caption),
    redraw() {
      paint(contextOf(canvas), plane, anatomy, display);
      slider.valueAsNumber = display.cursor[axis];
      caption.textContent = `${plane.name}, ${planePosition(plane, display.cursor)}`;
    },
  };
}

/** @type {(display: Display, structures: string[]) => HTMLElement[]} */
function legendKeys({ dose, wash }, structures) {
  const differences = [-1, -0.5, 0.5, 1].map((share) => share * DIFFERENCE_PERCENT);
  const doseKeys =
    dose === "difference"
      ? differences.map((percent) => [css(differenceColour(percent)), `${percent > 0 ? "+" : ""}${percent}%`])
      : [...ISODOSES].map(([percent, colour]) => [wash ? css(doseColour(percent)) : colour, `${percent}%`]);
  const keys = [...(dose === "none" ? [] : doseKeys), ...structures.map((name) => [colourOf(name), name])];
  return keys.map(([colour, text]) => el("span", null, swatch(colour), ` ${text}`));
}

/** @type {(volumes: Anatomy["volumes"], cursor: number[]) => string} */
function valuesAt({ image, dose, scheduled }, [x, y, z]) {
  /** @type {(volume: Volume, digits?: number) => string} */
  const value = (volume, digits) => fixed(resample(volume, AXIAL, [x], [y], z)[0], digits);
  const beside = scheduled ? ` adapted, ${value(scheduled)} Gy scheduled` : "";
  return `At the cross: ${value(image, 0)} HU, ${value(dose)} Gy${beside}, over the whole course.`;
}

/** @type {(result: Result, anatomy: Anatomy, firstDose: string) => { element: HTMLElement, goTo(pointMm: number[]): void }} */
export function sliceViewer(result, anatomy, firstDose) {
  const display = { ...initialDisplay(result), dose: firstDose };
  const views = PLANES.map((plane) => planeView(plane, anatomy, display, redraw));
  const readout = el("p", { className: "quiet", id: "readout" });
  const legend = controls();

  function redraw() {
    for (const view of views) view.redraw();
    readout.textContent = valuesAt(anatomy.volumes, display.cursor);
    fill(legend, legendKeys(display, Object.keys(anatomy.masks.today)));
  }
  /** @param {Partial<Display>} changes */
  function set(changes) {
    Object.assign(display, changes);
    redraw();
  }
  /** @param {number[]} pointMm */
  const goTo = (pointMm) => set({ cursor: [...pointMm] });

  /** @type {(name: "wash" | "today" | "planning", text: string) => HTMLElement} */
  const checkbox = (name, text) =>
    labelled(
      el("input", { type: "checkbox", name, checked: display[name], oninput: () => set({ [name]: !display[name] }) }),
      text,
    );
  /** @type {(name: "window" | "level" | "mmPerPixel" | "blend", text: string, range: Properties<"input">) => HTMLElement} */
  function number(name, text, range) {
    const input = el("input", { type: "number", name, ...range, value: `${display[name]}` });
    input.oninput = () => Number.isFinite(input.valueAsNumber) && set({ [name]: input.valueAsNumber });
    return labelled(text, input);
  }
  const doses = result.scheduled
    ? [
        ["dose", "adapted"],
        ["scheduled", "scheduled"],
        ["difference", "adapted − scheduled"],
      ]
    : [["dose", "plan"]];
  const dose = select([...doses, ["none", "none"]], { name: "dose", oninput: () => set({ dose: dose.value }) });
  dose.value = display.dose;
  const toolbar = el(
    "div",
    { className: "controls screen" },
    labelled("Dose", dose),
    checkbox("wash", "colour wash"),
    checkbox("today", "contours"),
    result.fraction > 0 && checkbox("planning", "planning contours (dotted)"),
    number("window", "Window", { min: "20", step: "20" }),
    number("level", "Level", { step: "20" }),
    number("mmPerPixel", "Field", { type: "range", min: "0.2", max: "1", step: "0.02" }),
    anatomy.volumes.planning &&
      number("blend", "Today → planning CT", { type: "range", min: "0", max: "1", step: "0.1" }),
    el("button", { onclick: () => goTo(result.indices.hottest_mm) }, "Hot spot"),
    el("button", { onclick: () => goTo(result.isocenter_mm) }, "Isocentre"),
  );
  redraw();
  const figures = el(
    "div",
    { className: "views" },
    views.map((view) => view.figure),
  );
  return { element: section("Dose on the anatomy", toolbar, figures, legend, readout), goTo };
}
