// A treatment day as the page knows it: one image, the edits of its contours, and the plans made on them.
// The server holds all that matters, so a reload loses nothing that is saved.

import { unpackAll } from "report/volumes.js";
import { get, post } from "web/api.js";
import { fromContourData } from "web/contours.js";
import { messageOf } from "web/controls.js";
import { Edits } from "web/edits.js";

/** @import { CaseDetails } from "contract" */
/** @import { Plan } from "report/figures.js" */
/** @import { ImageAnswer, ResultAnswer } from "web/api.js" */
/** @import { Structures } from "web/contours.js" */
/** @typedef {Awaited<ReturnType<typeof unpackImage>>} DailyImage */
/** @typedef {Awaited<ReturnType<typeof unpackResult>>} PlannedResult  with its doses and contours */

const REST_MS = 50; // after a stroke, before the plan is made again
const RETRY_MS = 2000; // after a save that was not answered

/** @param {ImageAnswer} answer */
async function unpackImage({ registration, volumes, slices_mm, target, centre_mm, body, carried, planned }) {
  return {
    registration,
    target,
    slicesMm: slices_mm,
    centreMm: centre_mm,
    roles: Object.keys(carried),
    volumes: await unpackAll(volumes),
    carried: fromContourData({ ...body, ...carried }, slices_mm),
    planned: fromContourData(planned, slices_mm),
  };
}

/**
 * @param {ResultAnswer} answer
 * @param {number[]} slicesMm
 */
async function unpackResult({ result, doses, drawn, grown, from_page }, slicesMm) {
  return {
    result,
    doses: await unpackAll(doses),
    drawn: fromContourData(drawn, slicesMm),
    grown: fromContourData(grown, slicesMm),
    isFromPage: Boolean(from_page),
  };
}

export class Day {
  /** @type {PlannedResult | undefined} the last result on this image */
  stored;
  /** @type {PlannedResult | undefined} the plan for the edits, which is not stored */
  preview;
  /** @type {Structures | undefined} the edits that `preview` was made for */
  #previewed;
  previewFailure = "";
  /** @type {Plan | undefined} */
  choice;
  /** Called when a save or a preview ends. */
  onChange = () => {};
  #planning = new AbortController();
  #retry = 0;

  /**
   * @param {{ case: string, image: string }} query
   * @param {CaseDetails} details
   * @param {DailyImage} image
   * @param {Edits} edits
   */
  constructor(query, details, image, edits) {
    this.query = query;
    this.details = details;
    this.image = image;
    this.edits = edits;
  }

  /** @param {{ case: string, image: string }} query */
  static async open(query) {
    const [details, answer] = await Promise.all([get("case", { case: query.case }), get("image", query)]);
    const { slices_mm, revision } = answer;
    const edits = new Edits(query, slices_mm, revision, fromContourData(answer.edits, slices_mm));
    const day = new Day(query, details, await unpackImage(answer), edits);
    await day.#loadResult();
    const { stored } = day;
    // Contours that came with the image are where editing starts, and their plan is the first one shown.
    if (stored && revision === 0) edits.saved = edits.current = stored.drawn;
    if (stored && (revision === 0 || (stored.isFromPage && stored.result.edit_revision === revision))) {
      day.preview = stored;
      day.#previewed = edits.saved;
    }
    return day;
  }

  get summary() {
    return this.details.fractions.findLast((result) => result.registration_id === this.query.image);
  }

  /** The summaries of all this day's results. */
  get results() {
    return this.details.fractions.filter(({ day }) => day === this.summary?.day);
  }

  get events() {
    const numbers = this.results.map((result) => result.fraction);
    return this.details.events.filter((event) => numbers.includes(event.fraction));
  }

  /** @returns {Plan} the one that is looked at */
  get plan() {
    const plan = this.choice ?? this.summary?.approved ?? this.summary?.delivered ?? this.summary?.recommended;
    return plan === "scheduled" ? "scheduled" : "adapted";
  }

  get isPreviewCurrent() {
    return this.edits.isSaved && this.edits.current === this.#previewed;
  }

  get isResultCurrent() {
    return this.edits.isSaved && this.summary?.edit_revision === this.edits.revision;
  }

  /** Somebody else has saved contours that are not on this page. */
  get isEditedElsewhere() {
    const image = this.details.images.find((each) => each.registration_id === this.query.image);
    return (image?.edit_revision ?? 0) > this.edits.revision;
  }

  async #loadResult() {
    if (!this.summary) return;
    const answer = await get("result", { case: this.query.case, result: this.summary.fraction });
    const loaded = await unpackResult(answer, this.image.slicesMm);
    const { stored } = this;
    const isSame =
      stored?.result.fraction === loaded.result.fraction && stored.result.plan_uid === loaded.result.plan_uid;
    this.stored = isSame ? Object.assign(stored, loaded) : loaded;
  }

  async refresh() {
    await this.edits.settled();
    this.details = await get("case", { case: this.query.case });
    await this.#loadResult();
  }

  stopPlanning() {
    this.#planning.abort();
  }

  /** Saves the edits, and then previews their plan. */
  async saveAndPlan() {
    const { edits } = this;
    this.stopPlanning();
    clearTimeout(this.#retry);
    this.#planning = new AbortController();
    const { signal } = this.#planning;
    this.previewFailure = "";
    try {
      await Promise.all([edits.save(), new Promise((rested) => setTimeout(rested, REST_MS))]);
      this.onChange();
      if (signal.aborted || this.isPreviewCurrent) return;
      const { saved, revision } = edits;
      const preview = await unpackResult(
        await post("preview", this.query, { revision }, { signal }),
        this.image.slicesMm,
      );
      signal.throwIfAborted();
      this.preview = preview;
      this.#previewed = saved;
    } catch (error) {
      if (!signal.aborted && !edits.failure) this.previewFailure = messageOf(error);
      clearTimeout(this.#retry);
      if (edits.shouldRetry) this.#retry = setTimeout(() => this.saveAndPlan(), RETRY_MS);
    }
    this.onChange();
  }

  /** Stores the result for the contours on the page, unless the last one is that. */
  async acceptContours() {
    const { edits } = this;
    this.stopPlanning();
    await edits.save();
    await this.refresh();
    const isShown = this.stored?.isFromPage || (this.isPreviewCurrent && this.preview === this.stored);
    if (!(this.isResultCurrent && isShown) || this.isEditedElsewhere) {
      // Contours that came with the image are not yet among the server's edits.
      if (edits.revision === 0 && edits.saved.size) edits.saved = new Map();
      await edits.save();
      await post("result", this.query, { revision: edits.revision });
      await this.refresh();
    }
    this.choice = undefined;
  }
}
