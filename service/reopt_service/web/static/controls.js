// Controls that several pages use.

import { alertLine, el, fill, labelled } from "report/elements.js";

/** @import { Content, Properties } from "report/elements.js" */

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** A place that shows what some work gives, or why it failed. */
export class Outcome {
  #running = new AbortController();

  constructor(id = "") {
    this.element = el("div", id ? { id } : null);
  }

  /**
   * Earlier work is aborted, so a slow answer never stands in place of a later one.
   * @param {string} waiting
   * @param {(signal: AbortSignal) => Promise<Content | void>} work
   */
  async show(waiting, work) {
    this.#running.abort();
    this.#running = new AbortController();
    const { signal } = this.#running;
    fill(this.element, el("p", { className: "quiet", role: "status" }, waiting));
    const content = await work(signal).catch((error) => alertLine(messageOf(error)));
    if (!signal.aborted) fill(this.element, content ?? null);
  }
}

/** @type {(text: string, properties: Properties<"input">, chosen: (files: File[]) => void) => HTMLElement} */
export function filePicker(text, properties, chosen) {
  const input = el("input", { type: "file", multiple: true, ...properties });
  input.onchange = () => {
    const files = [...(input.files ?? [])];
    input.value = ""; // so that the same files can be chosen again, and no picker names files that are not used
    if (files.length) chosen(files);
  };
  return labelled(text, input);
}

/** @type {(waiting: string, submit: () => Promise<void>, ...fields: Content[]) => HTMLElement} */
export function form(waiting, submit, ...fields) {
  const [fieldset, outcome] = [el("fieldset", null, fields), new Outcome()];
  /** @param {SubmitEvent} event */
  async function onsubmit(event) {
    event.preventDefault();
    fieldset.disabled = true;
    await outcome.show(waiting, submit);
    fieldset.disabled = false;
    outcome.element.scrollIntoView({ block: "nearest" });
  }
  return el("form", { onsubmit }, fieldset, outcome.element);
}
