// The contours that a person has changed on one image, and how much of that the server has.

import { get, post, Refusal } from "web/api.js";
import { fromContourData, toContourData } from "web/contours.js";

/** @import { Query } from "report/elements.js" */
/** @import { Structures } from "web/contours.js" */

const ANSWER_MS = 10_000; // a save that takes longer counts as failed

export class Edits {
  /** @type {Error | null} why the last save failed, until one succeeds */
  failure = null;
  #queue = Promise.resolve();
  /** @type {Structures | null} what was sent and not answered: the server may have it */
  #unanswered = null;

  /**
   * @param {Query} image
   * @param {number[]} slicesMm
   * @param {number} revision
   * @param {Structures} saved  the roles that were touched
   */
  constructor(image, slicesMm, revision, saved) {
    this.image = image;
    this.slicesMm = slicesMm;
    this.revision = revision;
    this.saved = saved;
    this.current = saved;
  }

  /** Undoing an unanswered save is a change too. */
  get isSaved() {
    return this.current === this.saved && !this.#unanswered;
  }

  /** Somebody else has saved first. */
  get hasConflict() {
    return this.failure instanceof Refusal && this.failure.status === 409;
  }

  /** The network or the server failed, so that sending the same again can succeed. */
  get shouldRetry() {
    const { failure } = this;
    return failure !== null && !(failure instanceof Refusal && failure.status < 500 && failure.status !== 429);
  }

  /** Resolves when no save is under way. */
  settled() {
    return this.#queue;
  }

  /** One save at a time, each from the revision that the last one gave. It is safe to repeat. */
  save() {
    const saving = this.#queue.then(() => this.#send());
    this.#queue = saving
      .then(
        () => null,
        (error) => error,
      )
      .then((failure) => {
        this.failure = failure;
      });
    return this.#queue.then(() => saving);
  }

  /** An unanswered save goes again as it was, which the server takes as a repeat. Only then does newer work follow. */
  async #send() {
    if (this.#unanswered) await this.#post(this.#unanswered);
    if (!this.isSaved) await this.#post(this.current);
  }

  /** @param {Structures} structures */
  async #post(structures) {
    this.#unanswered = structures;
    const form = { contours: toContourData(structures, this.slicesMm), revision: this.revision };
    this.revision = (await post("edit", this.image, form, { signal: AbortSignal.timeout(ANSWER_MS) })).revision;
    this.saved = structures;
    this.#unanswered = null;
  }

  /**
   * Goes on from what somebody else has saved. Our unsaved changes stay, in the roles that they left alone.
   * Returns who that was, the roles that both changed, and the edits as they would be with ours in those too.
   */
  async merge({ keepOurs = true } = {}) {
    const stored = await get("edit", this.image);
    if (!keepOurs) this.current = this.saved;
    const theirs = fromContourData(stored.contours, this.slicesMm);
    const base = toContourData(this.saved, this.slicesMm);
    const ours = [...new Set([...this.current.keys(), ...this.saved.keys()])].filter(
      (role) => this.current.get(role) !== this.saved.get(role),
    );
    const contested = ours.filter((role) => JSON.stringify(stored.contours[role]) !== JSON.stringify(base[role]));
    /** @type {(roles: string[]) => Structures} */
    const withOurs = (roles) =>
      roles.length
        ? new Map([
            ...[...theirs].filter(([role]) => !roles.includes(role)),
            ...[...this.current].filter(([role]) => roles.includes(role)),
          ])
        : theirs;
    const overruled = withOurs(ours);
    this.current = withOurs(ours.filter((role) => !contested.includes(role)));
    this.saved = theirs;
    this.revision = stored.revision;
    this.failure = null;
    this.#unanswered = null;
    return { caller: stored.caller, contested, overruled };
  }
}
