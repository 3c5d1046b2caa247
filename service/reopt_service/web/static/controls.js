// Controls that several pages use.

import { alertLine, controls, el, fill, labelled, select, table, warning } from "report/elements.js";
import { inPlainWords } from "report/text.js";
import { Refusal } from "web/api.js";

/** @import { Content, Properties } from "report/elements.js" */

/** @param {unknown} error */
export const messageOf = (error) => inPlainWords(error instanceof Error ? error.message : String(error));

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
    if (signal.aborted) return;
    fill(this.element, content ?? null);
    this.element.querySelector(":scope > [role=alert]")?.scrollIntoView({ block: "nearest" });
  }

  /** @param {unknown} error */
  fail(error) {
    return this.show("", () => Promise.reject(error));
  }

  clear() {
    this.#running.abort();
    fill(this.element);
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
    const focused = document.activeElement;
    fieldset.disabled = true;
    await outcome.show(waiting, submit);
    fieldset.disabled = false;
    if (focused instanceof HTMLElement) focused.focus();
  }
  return el("form", { onsubmit, oninput: () => outcome.clear() }, fieldset, outcome.element);
}

/** @typedef {{ series?: string, structure_set?: string, roles?: Record<string, string> }} Chosen */

/**
 * Where the server cannot tell which series, structure set or structure is meant, asks the person and tries again.
 * @param {(work: () => Promise<Content | void>) => Promise<void>} attempt  runs some work, and shows what it gives
 * @param {(chosen: Chosen) => Promise<void>} work
 * @param {Chosen} chosen
 */
export function withChoices(attempt, work, chosen = {}) {
  /** @param {Refusal} refusal */
  function question({ option, choices }) {
    const role = option.startsWith("roles.") && option.slice("roles.".length);
    const what = role ? `structure is the ${role}` : option === "series" ? "image is today's" : "contours are today's";
    const list = select([["", "choose…"], ...Object.entries(choices)], {
      id: "choice",
      required: true,
      ariaLabel: what,
    });
    /** @param {SubmitEvent} event */
    function onsubmit(event) {
      event.preventDefault();
      const answer = role ? { roles: { ...chosen.roles, [role]: list.value } } : { [option]: list.value };
      withChoices(attempt, work, { ...chosen, ...answer });
    }
    return el("form", { onsubmit }, warning(`Which ${what}?`), controls(list, el("button", null, "Use it")));
  }
  return attempt(() =>
    work(chosen).catch((error) => {
      if (error instanceof Refusal && Object.keys(error.choices).length) return question(error);
      throw error;
    }),
  );
}

/** @type {(turn: (by: number) => void, isFirst: boolean, isLast: boolean, where: string) => Content} */
export const pager = (turn, isFirst, isLast, where) =>
  !(isFirst && isLast) &&
  controls(
    el("button", { name: "previous", disabled: isFirst, onclick: () => turn(-1) }, "Previous"),
    where,
    el("button", { name: "next", disabled: isLast, onclick: () => turn(1) }, "Next"),
  );

/**
 * @template Item
 * @param {Content[]} headers
 * @param {Item[]} items
 * @param {(item: Item) => Content[]} row
 * @param {{ id: string, size: number }} options
 */
export function pagedTable(headers, items, row, { id, size }) {
  const holder = el("div");
  /** @param {number} first */
  function show(first) {
    const end = Math.min(first + size, items.length);
    const where = `${first + 1} to ${end} of ${items.length}`;
    refill(
      holder,
      table(headers, items.slice(first, end).map(row), { id }),
      pager((by) => show(first + by * size), first === 0, end === items.length, where),
    );
  }
  show(0);
  return holder;
}

/**
 * As `fill`, but the keyboard's focus goes on to the control that takes the place of the one that had it.
 * @type {(node: Element, ...children: Content[]) => void}
 */
export function refill(node, ...children) {
  /** @param {Element} control */
  const identity = (control) => ["id", "name", "value"].map((name) => control.getAttribute(name) ?? "").join("");
  const focused = document.activeElement && node.contains(document.activeElement) && identity(document.activeElement);
  fill(node, ...children);
  const successor = focused && [...node.querySelectorAll("button, input")].find((each) => identity(each) === focused);
  if (successor instanceof HTMLElement) successor.focus({ preventScroll: true });
}
