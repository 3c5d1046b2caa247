// Today's image in three planes, with contours and isodoses.

import { colourOf, ISODOSES } from "report/colours.js";
import { contextOf, el, labelled, swatch } from "report/elements.js";
import { AXIAL, clamp, drawIsoline, drawLabel, PLANES, planePosition, resample } from "report/volumes.js";
import { crossings, nearestSlice } from "web/contours.js";

/** @import { Content } from "report/elements.js" */
/** @import { Plane, Volume } from "report/volumes.js" */
/** @import { Point, Structure, Structures } from "web/contours.js" */
/** @import { DailyImage } from "web/day.js" */

/**
 * @typedef {object} Overlay
 * @property {Structures} structures
 * @property {string} [active]  the role that is being edited
 * @property {{ gy: Volume, prescriptionGy: number, name: string }} [dose]
 * @property {number[][]} markersMm  where findings are
 * @property {number[] | null} [zRangeMm]  the slices on which a contour is to be confirmed
 *
 * @typedef {ReturnType<typeof initialDisplay>} Display
 */

const SOFT_TISSUE_HU = 40;
const MARKER_MM = 14;
const [NARROWEST_MM, WIDEST_MM] = [60, 500];

/** @param {DailyImage} image */
function initialDisplay({ volumes, centreMm, slicesMm }) {
  // A cone-beam CT's numbers can be far off, so the level starts at the target's median.
  const [xs, ys] = centreMm.map((at) => [at - 6, at, at + 6]);
  const targetHu = resample(volumes.image, AXIAL, xs, ys, centreMm[2]).sort()[4];
  return {
    cursor: [...centreMm],
    centre: [...centreMm],
    slice: nearestSlice(slicesMm, centreMm[2]),
    fieldMm: 170,
    window: 400,
    level: Math.abs(targetHu) > 100 ? Math.round(targetHu) : SOFT_TISSUE_HU,
    blend: 0,
    planned: false,
    isodoses: true,
    brush: /** @type {{ at: Point, radiusMm: number } | null} */ (null),
  };
}

export class PlaneView {
  /** The image and the isodoses are kept, so that a stroke redraws only contours. */
  #background = { canvas: el("canvas"), key: "", dose: /** @type {Volume | undefined} */ (undefined) };

  /**
   * @param {Plane} plane
   * @param {DailyImage} image
   * @param {Display} display
   */
  constructor(plane, image, display) {
    this.plane = plane;
    this.image = image;
    this.display = display;
    this.canvas = el("canvas", { tabIndex: 0, id: plane.name.toLowerCase(), ariaLabel: `${plane.name} slice` });
  }

  get mmPerPixel() {
    return (this.display.fieldMm * (this.plane === AXIAL ? 1 : 0.85)) / Math.min(this.canvas.width, this.canvas.height);
  }

  /** @type {(x: number, y: number) => Point} */
  toMm = (x, y) => {
    const { plane, canvas, mmPerPixel } = this;
    const { centre } = this.display;
    return [
      centre[plane.right] + (x - canvas.width / 2) * mmPerPixel,
      centre[plane.down] + plane.sign * (y - canvas.height / 2) * mmPerPixel,
    ];
  };

  /** @type {(rightMm: number, downMm: number) => [number, number]} */
  toPixel = (rightMm, downMm) => {
    const { plane, canvas, mmPerPixel } = this;
    const { centre } = this.display;
    return [
      canvas.width / 2 + (rightMm - centre[plane.right]) / mmPerPixel,
      canvas.height / 2 + (plane.sign * (downMm - centre[plane.down])) / mmPerPixel,
    ];
  };

  /**
   * @param {Volume} volume
   * @param {number} cell  pixels between samples
   */
  #cut(volume, cell) {
    const [columns, rows] = [Math.ceil(this.canvas.width / cell), Math.ceil(this.canvas.height / cell)];
    const rights = Array.from({ length: columns }, (_, i) => this.toMm(i * cell, 0)[0]);
    const downs = Array.from({ length: rows }, (_, j) => this.toMm(0, j * cell)[1]);
    const samples = resample(volume, this.plane, rights, downs, this.display.cursor[this.plane.normal]);
    return { samples, columns, rows, cell };
  }

  /** @param {Overlay} overlay */
  #paintBackground({ dose }) {
    const { cursor, centre, fieldMm, window, level, blend, isodoses } = this.display;
    const { width, height } = this.canvas;
    const key = JSON.stringify([
      width,
      height,
      cursor[this.plane.normal],
      centre,
      fieldMm,
      window,
      level,
      blend,
      isodoses,
    ]);
    if (key === this.#background.key && dose?.gy === this.#background.dose) return;
    Object.assign(this.#background, { key, dose: dose?.gy });

    const { samples: hu, columns, rows, cell } = this.#cut(this.image.volumes.image, 2);
    const planningHu = blend > 0 && this.#cut(this.image.volumes.planning, cell).samples;
    const picture = new ImageData(columns, rows);
    const pixels = picture.data;
    for (let n = 0; n < hu.length; n++) {
      const today = hu[n] - level;
      const value = planningHu ? today + blend * (planningHu[n] - SOFT_TISSUE_HU - today) : today;
      pixels[4 * n] = pixels[4 * n + 1] = pixels[4 * n + 2] = 255 * (value / window + 0.5);
      pixels[4 * n + 3] = 255;
    }
    const coarse = new OffscreenCanvas(columns, rows);
    coarse.getContext("2d")?.putImageData(picture, 0, 0);
    const context = contextOf(Object.assign(this.#background.canvas, { width, height }));
    context.drawImage(coarse, -cell / 2, -cell / 2, cell * columns, cell * rows);
    if (!dose || !isodoses) return;
    const lattice = this.#cut(dose.gy, 5);
    for (const [percent, colour] of ISODOSES) {
      drawIsoline(context, lattice, (percent * dose.prescriptionGy) / 100, { colour, width: 1 });
    }
  }

  /**
   * Across the slices, a structure is a stack of slabs.
   * @param {Structure} structure
   * @returns {Point[][]} polylines
   */
  #section(structure) {
    const { normal } = this.plane;
    const { slice, cursor } = this.display;
    if (this.plane === AXIAL) return (structure.get(slice) ?? []).map((contour) => [...contour, contour[0]]);
    const z = this.image.slicesMm;
    /** @param {number} n */
    const lowerFace = (n) => ((z[n] ?? 2 * z[n - 1] - z[n - 2]) + (z[n - 1] ?? 2 * z[0] - z[1])) / 2;
    const ends = new Map([...structure].map(([n, region]) => [n, crossings(region, normal, cursor[normal])]));
    const lines = [...ends].flatMap(([n, own]) =>
      own.map((mm) => [
        [mm, lowerFace(n)],
        [mm, lowerFace(n + 1)],
      ]),
    );
    for (const n of new Set([...ends.keys()].flatMap((n) => [n, n + 1]))) {
      const both = [...(ends.get(n - 1) ?? []), ...(ends.get(n) ?? [])].sort((a, b) => a - b);
      for (let k = 0; k < both.length; k += 2)
        lines.push([
          [both[k], lowerFace(n)],
          [both[k + 1], lowerFace(n)],
        ]);
    }
    return lines;
  }

  /** @param {Overlay} overlay */
  paint(overlay) {
    const { canvas, plane, display } = this;
    const { clientWidth: width, clientHeight: height } = canvas;
    if (!width || !height) return;
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const context = contextOf(canvas);
    this.#paintBackground(overlay);
    context.drawImage(this.#background.canvas, 0, 0);

    /** @type {(strokeStyle: string, lineWidth: number, dash?: number[]) => void} */
    const stroke = (strokeStyle, lineWidth, dash = []) => {
      Object.assign(context, { strokeStyle, lineWidth, lineJoin: "round" }).setLineDash(dash);
      context.stroke();
      context.beginPath();
    };
    /** @type {(role: string, structure: Structure, lineWidth: number, dash?: number[]) => void} */
    const draw = (role, structure, lineWidth, dash) => {
      for (const line of this.#section(structure)) {
        for (const [n, [right, down]] of line.entries()) context[n ? "lineTo" : "moveTo"](...this.toPixel(right, down));
      }
      stroke(colourOf(role), lineWidth, dash);
    };
    for (const [role, structure] of display.planned ? this.image.planned : []) draw(role, structure, 1.5, [3, 4]);
    for (const [role, structure] of overlay.structures) draw(role, structure, role === overlay.active ? 3 : 1.8);

    for (const mm of overlay.markersMm) {
      if (Math.abs(mm[plane.normal] - display.cursor[plane.normal]) > MARKER_MM / 2) continue;
      context.arc(...this.toPixel(mm[plane.right], mm[plane.down]), MARKER_MM / this.mmPerPixel, 0, 2 * Math.PI);
      stroke("#e69f00", 2.5, [8, 5]);
    }
    for (const z of (plane !== AXIAL && overlay.zRangeMm) || []) context.rect(0, this.toPixel(0, z)[1], width, 0);
    stroke("#e69f00", 1.5, [8, 5]);
    if (display.brush && plane === AXIAL) {
      const { at, radiusMm } = display.brush;
      context.arc(...this.toPixel(at[0], at[1]), radiusMm / this.mmPerPixel, 0, 2 * Math.PI);
    }
    const [x, y] = this.toPixel(display.cursor[plane.right], display.cursor[plane.down]);
    for (const left of [0, width - 22]) context.rect(left, y, 22, 0);
    for (const top of [0, height - 22]) context.rect(x, top, 0, 22);
    stroke("#fff", 1);

    context.font = "600 14px system-ui";
    const [left, right, top, bottom] = plane.letters;
    drawLabel(context, left, 8, height / 2 - 12);
    drawLabel(context, right, width - 18, height / 2 - 12);
    drawLabel(context, top, width / 2 + 12, 18);
    drawLabel(context, bottom, width / 2 + 12, height - 26);
    const name = display.blend > 0.5 ? "PLANNING CT" : "Today";
    drawLabel(context, `${name}, ${planePosition(plane, display.cursor)}`, 8, height - 8);
    if (overlay.dose && display.isodoses && plane === AXIAL) drawLabel(context, overlay.dose.name, 8, 18);
  }
}

export class Viewer {
  /** @type {(() => void)[]} each puts one setting into its control */
  #bindings = [];
  /** During a stroke the image stays as it is, so that what is painted is what is shown. */
  isHeld = false;

  /**
   * @param {DailyImage} image
   * @param {() => Overlay} overlay  what lies over the image now
   */
  constructor(image, overlay) {
    this.slicesMm = image.slicesMm;
    this.overlay = overlay;
    this.display = initialDisplay(image);
    this.views = PLANES.map((plane) => new PlaneView(plane, image, this.display));
    this.planes = el(
      "div",
      { className: "planes" },
      this.views.map((view) => view.canvas),
    );
    this.controls = this.#controls();
    for (const view of this.views) this.#listen(view);
    new ResizeObserver(() => this.redraw()).observe(this.planes);
  }

  redraw() {
    this.display.cursor[2] = this.slicesMm[this.display.slice];
    const overlay = this.overlay();
    for (const view of this.views) view.paint(overlay);
    for (const update of this.#bindings) update();
  }

  /** @param {() => void} update */
  afterRedraw(update) {
    this.#bindings.push(update);
  }

  /** @param {Partial<Display>} changes */
  set(changes) {
    Object.assign(this.display, changes);
    this.redraw();
  }

  /** @param {number} slices */
  scroll(slices) {
    this.set({ slice: clamp(this.display.slice + slices, 0, this.slicesMm.length - 1) });
  }

  /** @param {number[]} pointMm */
  moveCursor(pointMm) {
    this.set({ cursor: [...pointMm], slice: nearestSlice(this.slicesMm, pointMm[2]) });
  }

  /** @param {number[]} pointMm */
  centreOn(pointMm) {
    if (this.isHeld) return;
    this.display.centre = [...pointMm];
    this.moveCursor(pointMm);
  }

  /**
   * The wheel scrolls, or zooms with Ctrl. The right button pans.
   * @param {PlaneView} view
   */
  #listen(view) {
    const { canvas, plane, display } = view;
    canvas.onwheel = (event) => {
      event.preventDefault();
      if (this.isHeld) return;
      const by = -Math.sign(event.deltaY);
      if (event.ctrlKey) this.set({ fieldMm: clamp(display.fieldMm * 0.9 ** by, NARROWEST_MM, WIDEST_MM) });
      else if (plane === AXIAL) this.scroll(by);
      else this.moveCursor(display.cursor.with(plane.normal, display.cursor[plane.normal] + 2 * by));
    };
    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.addEventListener("pointermove", (event) => {
      if (event.buttons !== 2) return;
      display.centre[plane.right] -= event.movementX * view.mmPerPixel;
      display.centre[plane.down] -= plane.sign * event.movementY * view.mmPerPixel;
      this.redraw();
    });
  }

  #controls() {
    /** @type {(text: Content, name: "slice" | "fieldMm" | "window" | "level" | "blend", range: number[]) => HTMLElement} */
    const slider = (text, name, range) => {
      const [min, max, step] = range.map(String);
      const input = el("input", { type: "range", name, min, max, step });
      input.oninput = () => this.set({ [name]: input.valueAsNumber });
      this.#bindings.push(() => Object.assign(input, { valueAsNumber: this.display[name] }));
      return labelled(text, input);
    };
    /** @type {(text: Content, name: "planned" | "isodoses") => HTMLElement} */
    const checkbox = (text, name) => {
      const input = el("input", { type: "checkbox", name, oninput: () => this.set({ [name]: input.checked }) });
      this.#bindings.push(() => Object.assign(input, { checked: this.display[name] }));
      return labelled(input, text);
    };
    return el(
      "div",
      { className: "controls legend" },
      slider("Slice", "slice", [0, this.slicesMm.length - 1, 1]),
      slider("Field", "fieldMm", [NARROWEST_MM, WIDEST_MM, 1]),
      slider("Window", "window", [100, 2000, 10]),
      slider("Level", "level", [-600, 900, 1]),
      slider(["Planning CT", el("kbd", null, "C")], "blend", [0, 1, 0.1]),
      checkbox("planned contours, dotted", "planned"),
      checkbox(["isodoses", [...ISODOSES].map(([percent, colour]) => [swatch(colour), `${percent}%`])], "isodoses"),
    );
  }
}
