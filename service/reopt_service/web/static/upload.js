// The files of a new case, and which image, contours and plan among them are meant.

import { controls, el, fill, labelled, select, warning } from "report/elements.js";
import { inPlainWords, plural } from "report/text.js";
import { nameOf, post } from "web/api.js";
import { filePicker, Outcome } from "web/controls.js";

/** @import { Inspection } from "web/api.js" */

/**
 * A file takes the place of one of its name, wherever that lay, unless several have the name.
 * @type {(old: File[], added: File[]) => File[]}
 */
function merged(old, added) {
  const [paths, namesakes] = [new Set(added.map(nameOf)), Map.groupBy(old, ({ name }) => name)];
  const loose = new Set(added.filter((file) => !file.webkitRelativePath).map(({ name }) => name));
  /** @param {File} file */
  const isReplaced = (file) =>
    paths.has(nameOf(file)) || (loose.has(file.name) && namesakes.get(file.name)?.length === 1);
  return [...old.filter((file) => !isReplaced(file)), ...added];
}

/**
 * Nothing is chosen for the person, unless there is only one.
 * @type {(name: string, options: string[][]) => HTMLSelectElement}
 */
const oneOf = (name, options) =>
  select(options.length > 1 ? [["", "choose…"], ...options] : options, { name, required: options.length > 1 });

/** @param {Inspection} inspection */
function imagesIn({ series, volumes }) {
  const ct = series.filter(({ modality }) => modality === "CT");
  return [
    ...ct.map(({ uid, description, patient_id, slices }) => [
      uid,
      `${description || "CT"}, of patient ${patient_id ?? "?"}, ${slices} slices`,
    ]),
    ...volumes.filter(({ may_be_image }) => may_be_image).map(({ file }) => [file, file]),
  ];
}

export class Upload {
  /** @type {File[]} */
  files = [];
  /** @type {Inspection | null} of exactly these files */
  inspection = null;
  #outcome = new Outcome("inspected");
  #count = el("span");
  #series = oneOf("series", []);
  #set = oneOf("structure_set", []);
  #plan = oneOf("beams_from", []);
  #keep = el("input", { type: "checkbox", name: "keep_segments" });

  /** @param {() => void} onChange */
  constructor(onChange) {
    this.onChange = onChange;
    /** @param {File[]} files */
    const add = (files) => this.#inspect(merged(this.files, files));
    this.element = el(
      "div",
      null,
      controls(
        filePicker("Add a folder", { id: "folder", webkitdirectory: true }, add),
        filePicker("Add files, or a zip", { id: "files" }, add),
        this.#count,
      ),
      this.#outcome.element,
    );
  }

  /** Those of the chosen set that hold something. */
  get structures() {
    const chosen = this.inspection?.structure_sets.find(({ file }) => file === this.#set.value);
    return chosen?.structures?.filter(({ cc }) => cc) ?? [];
  }

  /** What the server is told. Where there was nothing to choose from, it finds the one by itself. */
  get choices() {
    /** @param {HTMLSelectElement} choice */
    const made = (choice) => (choice.required ? choice.value : "");
    return {
      series: made(this.#series),
      structure_set: made(this.#set),
      beams_from: this.#plan.value,
      keep_segments: Boolean(this.#plan.value) && this.#keep.checked,
    };
  }

  /** @param {File[]} files */
  #inspect(files) {
    this.files = files;
    this.inspection = null;
    const clear = el("button", { type: "button", onclick: () => this.#inspect([]) }, "Remove them");
    fill(this.#count, files.length > 0 && [`${plural(files.length, "file")} `, clear]);
    this.onChange();
    return this.#outcome.show("Reading…", async (signal) => {
      if (!files.length) return null;
      const inspection = await post("inspect", {}, {}, { files, signal });
      signal.throwIfAborted();
      this.inspection = inspection;
      const content = this.#offer(inspection);
      this.onChange();
      return content;
    });
  }

  /** @param {Inspection} inspection */
  #offer(inspection) {
    const { structure_sets: sets, plans, obstacles } = inspection;
    const [series, set, plan] = [this.#series.value, this.#set.value, this.#plan.value];
    const wasChosen = { series: this.#series.required, set: this.#set.required };
    this.#series = oneOf("series", imagesIn(inspection));
    this.#set = oneOf(
      "structure_set",
      sets.map(({ file, structures = [] }) => [file, `${file}, ${plural(structures.length, "structure")}`]),
    );
    this.#plan = select(
      [["", "the protocol's"], ...plans.map(({ file, label }) => [file, `from the plan ${label ?? ""} (${file})`])],
      { name: "beams_from" },
    );
    if (wasChosen.series) choose(this.#series, series);
    if (wasChosen.set) choose(this.#set, set);
    choose(this.#plan, plan);
    this.#keep.disabled = !this.#plan.value;
    this.#plan.oninput = () => Object.assign(this.#keep, { disabled: !this.#plan.value });
    this.#set.oninput = () => {
      choose(this.#series, sets.find(({ file }) => file === this.#set.value)?.drawn_on);
      this.onChange();
    };
    const settledHere = /`(roles|series|structure_set)/;
    return [
      controls(
        sets.length > 0 && labelled("Contours", this.#set),
        this.#series.length > 0 && labelled("Image", this.#series),
        plans.length > 0 && [labelled("Beams", this.#plan), labelled(this.#keep, "keep its segments")],
      ),
      obstacles.filter((line) => !settledHere.test(line)).map((line) => warning(inPlainWords(line))),
    ];
  }
}

/** @type {(choice: HTMLSelectElement, value?: string) => void} if it is on offer */
function choose(choice, value) {
  if (value && [...choice.options].some((option) => option.value === value)) choice.value = value;
}
