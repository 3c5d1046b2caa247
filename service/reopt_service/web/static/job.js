// Long work. It runs on the server under a name, by which the page follows or cancels it, also after a reload.

import { el, fill } from "report/elements.js";
import { get, post, Refusal } from "web/api.js";

/** @typedef {(query: { job: string }) => Promise<unknown>} Work */

const POLL_MS = 500;
/** @type {Record<string, string | undefined>} */
const STAGES = {
  upload: "uploading",
  queue: "waiting for its turn",
  load: "loading",
  read: "reading the files",
  register: "matching the images",
  accumulate: "summing the dose so far",
  anatomy: "laying out the dose grid",
  matrix: "tracing the beams",
  formulate: "setting the goals",
  optimize: "optimizing the fluence",
  sequence: "optimizing the apertures",
  check: "checking the plan",
  send: "storing it at the destination",
};

const pause = () => new Promise((resume) => setTimeout(resume, POLL_MS));

/** @template Memo what the page needs to go on when the work has ended */
export class Job {
  element = el("div");
  isRunning = false;
  #status = el("span", { role: "status" });
  #isCancelled = false;

  /**
   * @param {string} place  where on the site it is shown. One job runs there at a time
   * @param {(memo: Memo, error?: unknown) => void} ended
   */
  constructor(place, ended) {
    this.key = `job ${place}`;
    this.ended = ended;
  }

  /**
   * @param {string} title
   * @param {Memo} memo
   * @param {Work} work
   * @param {{ needsPage?: boolean }} options  for work whose answer is all that it gives, such as a download
   */
  start(title, memo, work, { needsPage = false } = {}) {
    if (this.isRunning) return;
    const name = crypto.getRandomValues(new Uint32Array(3)).join("-");
    if (!needsPage) sessionStorage.setItem(this.key, JSON.stringify({ name, title, memo }));
    this.#show(name, title, memo, () =>
      work({ job: name }).catch((error) => {
        // Only the connection may have failed, and the work may go on.
        if (needsPage || error instanceof Refusal) throw error;
        return this.#awaitEnd(name, error);
      }),
    );
  }

  /** Takes up the job that was running when the page was left, if any. */
  resume() {
    const saved = JSON.parse(sessionStorage.getItem(this.key) ?? "null");
    if (saved) this.#show(saved.name, saved.title, saved.memo, () => this.#awaitEnd(saved.name));
  }

  /**
   * @param {string} name
   * @param {string} title
   * @param {Memo} memo
   * @param {() => Promise<unknown>} end
   */
  async #show(name, title, memo, end) {
    const cancel = el("button", { type: "button", id: "cancel" }, "Cancel");
    cancel.onclick = async () => {
      this.#isCancelled = cancel.disabled = true;
      await post("cancel", { name }).catch(() => Object.assign(cancel, { disabled: false }));
    };
    this.isRunning = true;
    this.#isCancelled = false;
    fill(this.#status, "starting");
    fill(this.element, el("p", { className: "note working" }, el("b", null, `${title}: `), this.#status, " ", cancel));
    this.element.scrollIntoView({ block: "nearest" });
    const timer = setInterval(() => this.#showStage(name), POLL_MS);
    const error = await end().then(
      () => undefined,
      (cause) => (/^the call was cancelled/.test(cause.message) ? new Error(`${title} was cancelled.`) : cause),
    );
    clearInterval(timer);
    sessionStorage.removeItem(this.key);
    this.isRunning = false;
    fill(this.element);
    this.ended(memo, error);
  }

  /** @param {string} name */
  async #showStage(name) {
    const text = await get("job", { name }).then(
      ({ stage, seconds }) => `${STAGES[stage] ?? stage}, ${seconds} s`,
      (error) => (error instanceof Refusal ? "starting" : "the server does not answer, and is asked again"),
    );
    fill(this.#status, this.#isCancelled ? `stopping (${text})` : text);
  }

  /**
   * @param {string} name
   * @param {Error} [lost]  the failure to report if the call never reached the server
   */
  async #awaitEnd(name, lost) {
    for (; ; await pause()) {
      const state = await get("job", { name }).catch((error) => {
        if (error instanceof Refusal || this.#isCancelled) throw lost ?? error;
      });
      if (state?.error) throw new Error(state.error);
      if (state?.has_ended) return;
    }
  }
}
