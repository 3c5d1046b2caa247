// The page of a day with an image: which step is shown, and what lies over the image.

import { address, alertLine, el, fill, note, warning } from "report/elements.js";
import { reviewsOf } from "report/figures.js";
import { messageOf } from "web/controls.js";
import { Editor } from "web/editor.js";
import { Job } from "web/job.js";
import { checksStep, contoursStep, imageStep, matchStep, plansStep } from "web/planning-steps.js";
import { SliceReview } from "web/slice-review.js";
import { approveStep, recordStep, sendStep } from "web/treatment-steps.js";
import { Viewer } from "web/viewer.js";

/** @import { Finding } from "contract" */
/** @import { Content } from "report/elements.js" */
/** @import { Day } from "web/day.js" */
/** @import { Work } from "web/job.js" */
/** @import { Layout, Panel, Step } from "web/layout.js" */
/** @import { Overlay } from "web/viewer.js" */
/** @typedef {{ may_approve: boolean, destination: string | null }} Settings */

const STEPS_WITH_A_RESULT = {
  plans: plansStep,
  checks: checksStep,
  approve: approveStep,
  send: sendStep,
  record: recordStep,
};

/**
 * @param {Step} step
 * @returns {step is keyof typeof STEPS_WITH_A_RESULT}
 */
const needsResult = (step) => step in STEPS_WITH_A_RESULT;

export class DayPage {
  /** @type {Step} */
  step = "image";
  /** The findings' first position is gone to once in a step, and never under a hand that has begun to draw. */
  #mayGoToFinding = true;
  #unsaved = el("div", { id: "unsaved" });

  /**
   * @param {Day} day
   * @param {Layout} layout
   * @param {Settings} settings
   */
  constructor(day, layout, settings) {
    this.day = day;
    this.layout = layout;
    this.settings = settings;
    this.viewer = new Viewer(day.image, () => this.#overlay());
    this.review = new SliceReview(this.viewer);
    this.editor = new Editor(day.image, this.viewer, day.edits, {
      mayEdit: () => this.step === "contours" && !layout.isBusy && !day.edits.failure,
      onStroke: () => {
        this.#mayGoToFinding = false;
        day.stopPlanning();
      },
      onChange: () => {
        this.#mayGoToFinding = false;
        if (!layout.isBusy) layout.outcome.clear();
        this.saveAndPlan();
      },
    });
    /** @type {Job<{ title: string, from: Step, next: Step }>} */
    this.job = new Job(`day ${day.query.image}`, ({ title, from, next }, error) => {
      const outcome = () => (error ? Promise.reject(error) : Promise.resolve(note(`${title} has finished.`)));
      if (needsResult(this.step)) this.act("Loading…", outcome, this.step === from ? next : this.step);
      else layout.outcome.show("", outcome); // the person may be drawing
    });
    fill(layout.job, this.job.element);
    day.onChange = () => this.render();
    fill(
      layout.left,
      this.#unsaved,
      this.editor.toolbar,
      this.viewer.planes,
      this.review.element,
      this.viewer.controls,
    );
    addEventListener("beforeunload", (event) => day.edits.isSaved || event.preventDefault());
  }

  /** Before "plans" that is the preview; from there on the stored result, whoever drew its contours. */
  get #shown() {
    return needsResult(this.step) ? this.day.stored : this.day.preview;
  }

  /** @returns {Overlay} */
  #overlay() {
    const { day, step } = this;
    const shown = this.#shown;
    const plan = needsResult(step) ? day.plan : "adapted";
    const drawn =
      needsResult(step) && shown ? [...shown.drawn, ...shown.grown] : [...(shown?.grown ?? []), ...day.edits.current];
    const hasDose = shown && (needsResult(step) || step === "contours");
    return {
      structures: new Map([...day.image.carried, ...drawn]),
      active: step === "contours" ? this.editor.role : this.review.finding?.structure,
      zRangeMm: this.review.finding?.z_range_mm,
      dose: hasDose
        ? { gy: shown.doses[plan], prescriptionGy: shown.result.prescription_gy, name: `Isodoses: ${plan} plan` }
        : undefined,
      markersMm: hasDose
        ? reviewsOf(shown.result).flatMap(({ position_mm }) => (position_mm ? [position_mm] : []))
        : [],
    };
  }

  /** @param {Finding} finding */
  showFinding = (finding) => {
    const { position_mm, structure } = finding;
    this.review.begin(finding);
    if (this.day.image.roles.includes(structure)) this.editor.role = structure;
    this.editor.render();
    if (position_mm) this.viewer.centreOn(position_mm);
  };

  saveAndPlan() {
    this.day.saveAndPlan();
    this.render();
  }

  /** @param {Step} step */
  canReach(step) {
    const { edits, summary, isResultCurrent, plan } = this.day;
    if (edits.failure) return step === "contours";
    if (!needsResult(step)) return true;
    if (step === "record") return Boolean(summary);
    return isResultCurrent && (step !== "send" || summary?.approved === plan);
  }

  /**
   * Asks the server where the day stands, and shows the step, or the nearest one that still makes sense.
   * @param {Step} wanted
   * @returns {Promise<Content>} what others have done meanwhile
   */
  async show(wanted) {
    const { day } = this;
    const seen = day.stored;
    await day.refresh();
    const isReplaced = seen && seen !== day.stored && this.step !== "contours";
    const news = [
      day.isEditedElsewhere && day.edits.isSaved && (await this.#takeSavedEdits()),
      isReplaced && warning(`${day.summary?.caller} has made a newer plan on this image.`),
    ].filter(Boolean);
    if (isReplaced) day.choice = undefined;
    /** @type {Step[]} */
    const candidates = news.length && wanted !== "record" ? [] : [wanted, "approve"];
    this.#enter(candidates.find((step) => this.canReach(step)) ?? "contours");
    return news;
  }

  /** @param {Step} step */
  #enter(step) {
    if (step === "match") this.viewer.set({ fieldMm: 380, planned: true });
    else if (this.step === "match") this.viewer.set({ fieldMm: 170, planned: false, blend: 0 });
    // From here on, somebody else's approval of the other plan must not change what the buttons mean.
    if (needsResult(step)) this.day.choice = this.day.plan;
    this.step = step;
    this.review.finding = undefined;
    this.#mayGoToFinding = true;
    if (step === "contours") this.saveAndPlan();
    else this.render();
    this.layout.body.scrollTop = 0;
  }

  /** @param {Step} step */
  go(step) {
    return this.layout.attempt("Loading…", () => this.show(step));
  }

  /**
   * Does some work and goes to a step. After a refusal, the page shows its cause and where the day now stands.
   * @param {string} waiting
   * @param {() => Promise<unknown>} work
   * @param {Step} next
   */
  act(waiting, work, next) {
    return this.layout.attempt(waiting, async () => {
      try {
        await work();
      } catch (error) {
        const news = await this.show(this.step).catch(() => null);
        this.render();
        return [alertLine(messageOf(error)), news];
      }
      return this.show(next);
    });
  }

  /**
   * Work that takes long. Meanwhile the person can look around; if they have stayed, it leads on to a step.
   * @param {string} title
   * @param {Work} work
   * @param {Step} next
   * @param {{ needsPage?: boolean }} [options]
   */
  begin(title, work, next, options) {
    this.layout.outcome.clear();
    this.job.start(title, { title, from: this.step, next }, work, options);
    this.render();
  }

  async #takeSavedEdits({ keepOurs = true } = {}) {
    const { caller, contested, overruled } = await this.day.edits.merge({ keepOurs });
    this.editor.resetHistory(...(contested.length ? [overruled] : []));
    const yours =
      contested.length > 0 && ` You both changed ${contested.join(", ")}: Undo puts yours in place of theirs.`;
    return warning(caller ? `These are the contours as ${caller} saved them.` : "These are the saved contours.", yours);
  }

  #unsavedBanner() {
    const { failure, hasConflict, shouldRetry } = this.day.edits;
    if (!failure) return null;
    /** @type {(text: string, keepOurs: boolean) => HTMLElement} */
    const takeSaved = (text, keepOurs) => {
      const work = () => this.#takeSavedEdits({ keepOurs }).finally(() => this.saveAndPlan());
      return el("button", { onclick: () => this.layout.attempt("Loading…", work) }, text);
    };
    // The server's sentence on a conflict advises a reload, which here would lose the work.
    const cause = hasConflict ? "Somebody else has edited these contours meanwhile." : failure.message;
    return alertLine(
      el("b", null, "Your last changes are not saved, so drawing has stopped. "),
      `${cause} `,
      shouldRetry
        ? "They are sent again until they are saved."
        : [hasConflict && takeSaved("Merge with theirs", true), " ", takeSaved("Discard mine", false)],
    );
  }

  /** @returns {Panel} */
  #panel() {
    const { day, step } = this;
    if (needsResult(step) && day.stored) return STEPS_WITH_A_RESULT[step](this, day.stored.result);
    if (step === "image")
      return { ...imageStep(day.details, this.layout), action: this.onward("Go to the match", "match") };
    return step === "match" ? matchStep(this) : contoursStep(this);
  }

  /**
   * @param {string} text
   * @param {Step} step
   */
  onward(text, step) {
    return el("button", { className: "primary", id: "next", onclick: () => this.go(step) }, text);
  }

  render() {
    const { day, step, editor } = this;
    history.replaceState(null, "", address("", { ...day.query, step, ...(day.choice && { plan: day.choice }) }));
    this.layout.showPatient(day.details, day.query.image);
    this.layout.showStep(step, this.#panel(), this);
    // The banner moves the image, so it waits for the end of a stroke.
    if (!editor.isDrawing) fill(this.#unsaved, this.#unsavedBanner());
    Object.assign(editor.toolbar, { hidden: step !== "contours", disabled: Boolean(day.edits.failure) });
    editor.render();
    this.viewer.redraw();
    const isSettled = needsResult(step) || (step === "contours" && day.isPreviewCurrent);
    if (isSettled && this.#mayGoToFinding && this.#shown) {
      this.#mayGoToFinding = false;
      const finding = reviewsOf(this.#shown.result).find(({ position_mm }) => position_mm);
      if (finding) this.showFinding(finding);
    }
  }
}
