// Contouring by hand: the tools, their keys, and undo.

import { colourOf } from "report/colours.js";
import { el, labelled, swatch } from "report/elements.js";
import { AXIAL, clamp } from "report/volumes.js";
import { brushed, interpolated, moved, nearestSlice, pushed, withRegion } from "web/contours.js";
import { refill } from "web/controls.js";

/** @import { Content, Properties } from "report/elements.js" */
/** @import { Point, Region, Structure, Structures } from "web/contours.js" */
/** @import { DailyImage } from "web/day.js" */
/** @import { Edits } from "web/edits.js" */
/** @import { PlaneView, Viewer } from "web/viewer.js" */

/**
 * @typedef {keyof typeof TOOLS} Tool
 * @typedef {{ text: string, key: string, run(): void, disabled?: boolean }} Command
 * @typedef {{ tool: Tool, before: Structures, structure: Structure, slice: number, region: Region, path: Point[] }} Stroke
 * @typedef {{ mayEdit(): boolean, onStroke(): void, onChange(): void }} Listener
 */

const TOOLS = { look: "Look", brush: "Brush", eraser: "Eraser", push: "Push", move: "Move organ" };
const TOOL_NAMES = /** @type {Tool[]} */ (Object.keys(TOOLS));
const LARGEST_RADIUS_MM = 25;

/** @param {Tool} tool */
const keyOfTool = (tool) => tool[0].toUpperCase();

/** @param {KeyboardEvent} event */
function keyOf({ key, ctrlKey, metaKey, shiftKey }) {
  const name = key.length === 1 ? key.toUpperCase() : key.replace("Delete", "Del");
  if (ctrlKey || metaKey) return `Ctrl+${shiftKey ? "Shift+" : ""}${name}`;
  return shiftKey && name.length > 1 ? `Shift+${name}` : name;
}

export class Editor {
  toolbar = el("fieldset", { className: "toolbar" });
  /** @type {Tool} */
  #tool = "look";
  #radiusMm = 5;
  /** @type {Stroke | null} */
  #stroke = null;
  /** @type {Structures[]} */
  #undo = [];
  /** @type {Structures[]} */
  #redo = [];

  /**
   * @param {DailyImage} image
   * @param {Viewer} viewer
   * @param {Edits} edits
   * @param {Listener} listener
   */
  constructor(image, viewer, edits, listener) {
    this.roles = image.roles;
    this.role = image.target;
    this.viewer = viewer;
    this.edits = edits;
    this.listener = listener;
    for (const view of viewer.views) this.#listen(view);
    document.onkeydown = (event) => this.#press(event);
  }

  get isDrawing() {
    return this.#stroke !== null;
  }

  /**
   * One step, which can be undone.
   * @param {Structures} structures
   * @param {Structures} before
   */
  replace(structures, before = this.edits.current) {
    if (structures !== before) {
      this.#undo.push(before);
      this.#redo = [];
    }
    this.edits.current = structures;
    this.listener.onChange();
  }

  /**
   * After somebody else's edit, the steps so far would undo theirs too.
   * @param {Structures[]} undo
   */
  resetHistory(...undo) {
    this.#undo = undo;
    this.#redo = [];
  }

  /** @returns {Structure} */
  get #structure() {
    return this.viewer.overlay().structures.get(this.role) ?? new Map();
  }

  /** @param {Structure} structure */
  #editsWith(structure) {
    return new Map(this.edits.current).set(this.role, structure);
  }

  /** @param {(structure: Structure) => Structure} change */
  #apply(change) {
    const changed = change(this.#structure);
    if (changed !== this.#structure) this.replace(this.#editsWith(changed));
  }

  /**
   * @param {Structures[]} from
   * @param {Structures[]} to
   */
  #revert(from, to) {
    const structures = from.pop();
    if (!structures) return;
    to.push(this.edits.current);
    this.edits.current = structures;
    this.listener.onChange();
  }

  /** @param {{ role?: string, tool?: Tool, radiusMm?: number }} choice */
  #choose({ role = this.role, tool = this.#tool, radiusMm = this.#radiusMm }) {
    this.role = role;
    this.#tool = tool;
    this.#radiusMm = clamp(radiusMm, 1, LARGEST_RADIUS_MM);
    this.render();
    this.viewer.redraw();
  }

  /** @returns {Command[]} */
  #sliceCommands() {
    const { display, slicesMm } = this.viewer;
    /** @param {Structure} structure */
    const cleared = (structure) =>
      structure.has(display.slice) ? withRegion(structure, display.slice, []) : structure;
    return [
      { text: "Clear slice", key: "Del", run: () => this.#apply(cleared) },
      { text: "Fill between slices", key: "F", run: () => this.#apply((each) => interpolated(each, slicesMm)) },
    ];
  }

  /** @returns {Command[]} */
  #historyCommands() {
    const { current } = this.edits;
    const reset = () => this.replace(new Map([...current].filter(([role]) => role !== this.role)));
    return [
      { text: "Undo", key: "Ctrl+Z", run: () => this.#revert(this.#undo, this.#redo), disabled: !this.#undo.length },
      { text: "Redo", key: "Ctrl+Y", run: () => this.#revert(this.#redo, this.#undo), disabled: !this.#redo.length },
      { text: "Reset organ", key: "", run: reset, disabled: !current.has(this.role) },
    ];
  }

  /** @returns {Record<string, () => void>} */
  #editingKeys() {
    /** @param {[number, number, number]} by */
    const nudge =
      (...by) =>
      () =>
        this.#apply((structure) => moved(structure, by, this.viewer.slicesMm.length));
    return {
      ...Object.fromEntries([...this.#sliceCommands(), ...this.#historyCommands()].map(({ key, run }) => [key, run])),
      ...Object.fromEntries(this.roles.map((role, n) => [n + 1, () => this.#choose({ role })])),
      ...Object.fromEntries(TOOL_NAMES.map((tool) => [keyOfTool(tool), () => this.#choose({ tool })])),
      "Ctrl+Shift+Z": () => this.#revert(this.#redo, this.#undo),
      "[": () => this.#choose({ radiusMm: this.#radiusMm - 1 }),
      "]": () => this.#choose({ radiusMm: this.#radiusMm + 1 }),
      "Shift+ArrowLeft": nudge(-1, 0, 0),
      "Shift+ArrowRight": nudge(1, 0, 0),
      "Shift+ArrowUp": nudge(0, -1, 0),
      "Shift+ArrowDown": nudge(0, 1, 0),
      "Shift+PageUp": nudge(0, 0, 1),
      "Shift+PageDown": nudge(0, 0, -1),
    };
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    const fields = "select, input:not([type=checkbox], [type=range])";
    if (this.#stroke || event.altKey || (event.target instanceof Element && event.target.matches(fields))) return;
    const { viewer } = this;
    /** @type {Record<string, (() => void) | undefined>} */
    const keys = {
      ArrowUp: () => viewer.scroll(1),
      ArrowDown: () => viewer.scroll(-1),
      C: () => viewer.set({ blend: viewer.display.blend > 0.5 ? 0 : 1 }),
      ...(this.listener.mayEdit() && this.#editingKeys()),
    };
    const run = keys[keyOf(event)];
    if (!run) return;
    event.preventDefault();
    run();
  }

  /**
   * @param {Stroke} stroke
   * @param {PlaneView} view
   * @param {Point} at
   */
  #extend(stroke, { plane }, at) {
    const { tool, structure, slice, path } = stroke;
    const { slicesMm } = this.viewer;
    if (tool === "move") {
      const [dx, dy, dz] = [0, 0, 0].with(plane.right, at[0] - path[0][0]).with(plane.down, at[1] - path[0][1]);
      const slices = nearestSlice(slicesMm, slicesMm[slice] + dz) - slice;
      if (dx || dy || dz) this.edits.current = this.#editsWith(moved(structure, [dx, dy, slices], slicesMm.length));
      return;
    }
    const last = stroke.region;
    stroke.region =
      tool === "push"
        ? pushed(last, path[path.length - 1], at, this.#radiusMm)
        : brushed(structure.get(slice) ?? [], [...path, at], this.#radiusMm, tool === "brush");
    path.push(at);
    const isUnchanged = stroke.region === structure.get(slice) || !(stroke.region.length || structure.has(slice));
    if (!isUnchanged) this.edits.current = this.#editsWith(withRegion(structure, slice, stroke.region));
  }

  /** @param {PlaneView} view */
  #listen(view) {
    const { canvas, plane, display } = view;
    const toolHere = () =>
      this.listener.mayEdit() && (plane === AXIAL || this.#tool === "move") ? this.#tool : "look";
    /** @param {PointerEvent} event */
    const follow = (event) => {
      const [at, tool] = [view.toMm(event.offsetX, event.offsetY), toolHere()];
      if (this.#stroke) this.#extend(this.#stroke, view, at);
      const radiusMm = this.#radiusMm * (tool === "push" ? 2 : 1);
      this.viewer.set({ brush: tool === "look" || tool === "move" ? null : { at, radiusMm } });
    };
    canvas.onpointerdown = (event) => {
      if (event.button) return;
      const [at, tool] = [view.toMm(event.offsetX, event.offsetY), toolHere()];
      if (tool === "look")
        return this.viewer.moveCursor(display.cursor.with(plane.right, at[0]).with(plane.down, at[1]));
      const [structure, { slice }] = [this.#structure, display];
      canvas.setPointerCapture(event.pointerId);
      this.#stroke = {
        tool,
        before: this.edits.current,
        structure,
        slice,
        region: structure.get(slice) ?? [],
        path: [at],
      };
      this.viewer.isHeld = true;
      this.listener.onStroke();
      follow(event);
    };
    canvas.onpointermove = follow;
    canvas.onpointerleave = () => this.viewer.set({ brush: null });
    canvas.onpointerup = canvas.onpointercancel = () => {
      const before = this.#stroke?.before;
      this.#stroke = null;
      this.viewer.isHeld = false;
      if (before) this.replace(this.edits.current, before);
    };
  }

  render() {
    /** @type {(text: Content, key: string, properties: Properties<"button">) => HTMLElement} */
    const button = (text, key, properties) => el("button", properties, text, key && el("kbd", null, key));
    /** @param {Command} command */
    const commandButton = ({ text, key, run, disabled }) => button(text, key, { name: text, onclick: run, disabled });
    const roles = this.roles.map((role, n) =>
      button(
        [swatch(colourOf(role)), ` ${role}`, el("span", { className: "edited" }, this.edits.current.has(role) && "✎")],
        n < 9 ? `${n + 1}` : "",
        {
          name: role,
          ariaPressed: `${role === this.role}`,
          onclick: () => this.#choose({ role }),
        },
      ),
    );
    const tools = TOOL_NAMES.map((tool) =>
      button(TOOLS[tool], keyOfTool(tool), {
        name: tool,
        ariaPressed: `${tool === this.#tool}`,
        onclick: () => this.#choose({ tool }),
      }),
    );
    const size = el("input", {
      type: "range",
      name: "size",
      min: "1",
      max: `${LARGEST_RADIUS_MM}`,
      value: `${this.#radiusMm}`,
    });
    size.onchange = () => this.#choose({ radiusMm: size.valueAsNumber });
    refill(
      this.toolbar,
      el("div", { className: "controls legend" }, roles),
      el(
        "div",
        { className: "controls legend" },
        tools,
        labelled(el("output", null, `${2 * this.#radiusMm} mm`), el("kbd", null, "[ ]"), size),
      ),
      el(
        "div",
        { className: "controls legend" },
        [...this.#historyCommands(), ...this.#sliceCommands()].map(commandButton),
      ),
    );
  }
}
