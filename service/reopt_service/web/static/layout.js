// The frame of the day's page: who the patient is, the steps, the image on the left and the step on the right.

import { el, entitle, fill, link, MAIN } from "report/elements.js";
import { personName, plural } from "report/text.js";
import { Outcome, refill } from "web/controls.js";
import { fractionsGiven, holdLine } from "web/history.js";

/** @import { CaseDetails, ImageSummary } from "contract" */
/** @import { Content } from "report/elements.js" */
/** @typedef {keyof typeof STEPS} Step */
/** @typedef {{ body: Content, action?: Content }} Panel  what a step shows, and what leads on */

const STEPS = {
  image: "Image",
  match: "Match",
  contours: "Contours",
  plans: "Plans",
  checks: "Checks",
  approve: "Approve",
  send: "Send",
  record: "Record",
};
export const STEP_NAMES = /** @type {Step[]} */ (Object.keys(STEPS));

/** @param {ImageSummary} image */
export const imageName = ({ date }) => (date ? `Image of ${date}` : "Undated image");

export class Layout {
  #header = el("header");
  #hold = el("div");
  #steps = el("nav", { ariaLabel: "Steps" });
  #action = el("div");
  outcome = new Outcome("outcome");
  job = el("div");
  left = el("section");
  body = el("div", { className: "scroll", tabIndex: -1 });

  constructor() {
    const right = el("section", null, this.body, el("footer", null, this.job, this.outcome.element, this.#action));
    MAIN.className = "day";
    fill(MAIN, this.#header, this.#hold, this.#steps, el("div", { className: "bench" }, this.left, right));
  }

  get isBusy() {
    return MAIN.inert;
  }

  /**
   * The page is dead to clicks meanwhile, so nothing is done twice. Afterwards the keyboard goes on in the step.
   * @param {string} waiting
   * @param {() => Promise<Content | void>} work
   */
  async attempt(waiting, work) {
    MAIN.inert = true;
    await this.outcome.show(waiting, work);
    MAIN.inert = false;
    (this.outcome.element.querySelector("select") ?? this.body).focus({ preventScroll: true });
  }

  /**
   * @param {CaseDetails} details
   * @param {string} [imageId]
   */
  showPatient(details, imageId) {
    const { case_id, patient_id, protocol } = details.summary;
    const image = details.images.find((each) => each.registration_id === imageId);
    const course = `${case_id} · ${protocol} · ${plural(fractionsGiven(details), "fraction")} given · `;
    entitle(`${personName(details.patient_name)} · patient ${patient_id} · case ${case_id} · today`);
    fill(
      this.#header,
      el("h1", null, personName(details.patient_name)),
      el("span", null, `Patient ${patient_id}`),
      image && el("b", null, imageName(image)),
      el("span", { className: "quiet" }, course, link("/", { case: case_id }, "The course")),
    );
    fill(this.#hold, holdLine(details));
  }

  /**
   * @param {Step} current
   * @param {Panel} panel
   * @param {{ canReach(step: Step): boolean, go(step: Step): void }} [navigation]
   */
  showStep(current, { body, action }, navigation) {
    refill(
      this.#steps,
      STEP_NAMES.map((step, n) =>
        el(
          "button",
          {
            id: `step-${step}`,
            disabled: step !== current && !navigation?.canReach(step),
            ariaCurrent: step === current ? "step" : null,
            onclick: () => navigation?.go(step),
          },
          `${n + 1}. ${STEPS[step]}`,
        ),
      ),
    );
    refill(this.body, body);
    refill(this.#action, action);
  }
}
