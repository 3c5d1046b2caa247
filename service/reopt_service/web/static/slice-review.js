// Leads through the slices on which a finding asks for a contour to be confirmed.

import { el } from "report/elements.js";

/** @import { Finding } from "contract" */
/** @import { Viewer } from "web/viewer.js" */

export class SliceReview {
  #status = el("output");
  #first = el("button", { name: "first", onclick: () => this.#show(this.#slices[0]) }, "First slice");
  #next = el("button", { name: "unseen", onclick: () => this.#show(this.#nextUnseen) }, "Next unseen slice");
  element = el(
    "div",
    { id: "slice-review", className: "controls", hidden: true },
    this.#first,
    this.#next,
    this.#status,
  );
  /** @type {Finding | undefined} */
  finding;
  /** @type {number[]} */
  #slices = [];
  /** @type {Map<string, Set<number>>} by role */
  #seen = new Map();

  /** @param {Viewer} viewer */
  constructor(viewer) {
    this.viewer = viewer;
    viewer.afterRedraw(() => this.#render());
  }

  /** @param {Finding} finding  one that names no slices ends the review */
  begin(finding) {
    const [low, high] = finding.z_range_mm ?? [Infinity, -Infinity];
    this.#slices = this.viewer.slicesMm.flatMap((z, slice) => (z >= low && z <= high ? [slice] : []));
    this.finding = this.#slices.length ? finding : undefined;
    if (!this.#seen.has(finding.structure)) this.#seen.set(finding.structure, new Set());
  }

  get #unseen() {
    const seen = this.#seen.get(this.finding?.structure ?? "");
    return this.#slices.filter((slice) => !seen?.has(slice));
  }

  get #nextUnseen() {
    return this.#unseen.find((slice) => slice > this.viewer.display.slice) ?? this.#unseen[0];
  }

  /** @param {number} slice */
  #show(slice) {
    this.viewer.set({ slice });
  }

  #render() {
    this.element.hidden = !this.finding;
    if (!this.finding) return;
    const { structure } = this.finding;
    this.#seen.get(structure)?.add(this.viewer.display.slice);
    const [all, unseen] = [this.#slices.length, this.#unseen.length];
    this.#next.disabled = unseen === 0;
    this.#status.textContent = `Confirm ${structure} near the target: ${all - unseen} of ${all} slices seen`;
  }
}
