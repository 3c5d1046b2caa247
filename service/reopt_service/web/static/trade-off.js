// Navigating the Pareto surface: move one organ's dose, lock others, and the rest give way as little as they can.

import { address, controls, el, quiet, section, table } from "report/elements.js";
import { fixed } from "report/text.js";
import { get, post } from "web/api.js";
import { Outcome } from "web/controls.js";
import { Job } from "web/job.js";

/** @import { Content } from "report/elements.js" */
/** @import { ParetoSet } from "web/api.js" */

/** @type {(caseId: string, set: ParetoSet, adopt: ((shares: number[]) => void) | null) => Content} */
function sliders(caseId, set, adopt) {
  let blend = set;
  const outcome = new Outcome();
  const use = el("button", { onclick: () => adopt?.(blend.shares) }, "Use as reference");
  const back = el("button", { onclick: () => showBlend(set) }, "Back to the reference plan");
  const rows = set.organs.map((organ, index) => {
    const dosesGy = set.values_gy.map((plan) => plan[index]);
    const [min, max] = [Math.min(...dosesGy), Math.max(...dosesGy)];
    const slider = el("input", {
      type: "range",
      min: `${min}`,
      max: `${max}`,
      step: "any",
      style: "width:100%;min-width:120px",
    });
    slider.ariaLabel = `${organ} ${set.measure}`;
    slider.onchange = () => navigate(organ, slider.valueAsNumber);
    const lock = el("input", { type: "checkbox", ariaLabel: `Lock ${organ}` });
    return {
      organ,
      slider,
      lock,
      dose: el("output", { id: `mean-${organ}` }),
      range: `${fixed(min)} to ${fixed(max)}`,
    };
  });

  /** @param {ParetoSet} shown */
  function showBlend(shown) {
    blend = shown;
    const isMoved = set.organs.some((organ) => Math.abs(blend.now_gy[organ] - set.reference_gy[organ]) > 0.005);
    back.disabled = !isMoved;
    use.disabled = !(isMoved && adopt);
    for (const { organ, slider, dose } of rows) {
      slider.valueAsNumber = blend.now_gy[organ];
      dose.value = fixed(blend.now_gy[organ]);
    }
  }
  /** @type {(organ: string, wantedGy: number) => Promise<void>} */
  const navigate = (organ, wantedGy) =>
    outcome.show("", async (signal) => {
      const locked = rows.filter((row) => row.lock.checked).map((row) => row.organ);
      try {
        blend = await post(
          "navigate",
          { case: caseId },
          { organ, wanted_gy: wantedGy, now_gy: blend.now_gy, locked },
          { signal },
        );
      } finally {
        if (!signal.aborted) showBlend(blend);
      }
    });

  showBlend(set);
  const isMean = set.measure === "mean dose";
  return [
    table(
      [`Organ's ${set.measure}, Gy`, isMean ? "Reference plan" : "Its fluence", "", "Estimate", "Range", "Lock"],
      rows.map((row) => [row.organ, fixed(set.reference_gy[row.organ]), row.slider, row.dose, row.range, row.lock]),
      { id: "trade-off" },
    ),
    quiet(
      `Estimates come from ${set.values_gy.length} stored fluences. The leaves can give an organ several Gy more or less, `,
      "even a locked one: read the new plan's report.",
    ),
    controls(use, back, !adopt && "The reference plan is fixed once a day rests on it."),
    outcome.element,
  ];
}

/** @type {(caseId: string, isFixed: boolean) => HTMLElement} */
export function tradeOffSection(caseId, isFixed) {
  const [navigator, refused] = [new Outcome(), new Outcome()];
  const fields = el("fieldset", null, navigator.element);
  /** @type {Job<"explore" | "adopt">} */
  const job = new Job(`trade-off ${caseId}`, (task, error) => {
    if (task === "adopt" && !error) return location.assign(address("/report", { case: caseId, result: 0 }));
    fields.disabled = false;
    return error ? refused.fail(error) : load().then(() => fields.querySelector("input")?.focus());
  });
  /** @type {typeof job.start} */
  function start(...work) {
    fields.disabled = true;
    refused.clear();
    job.start(...work);
  }
  const explore = () => start("Exploring", "explore", (query) => post("pareto", { case: caseId, ...query }));
  /** @param {number[]} shares */
  const adopt = (shares) =>
    start("Making the plan", "adopt", (query) => post("reference", { case: caseId, ...query }, { shares }));
  const load = () =>
    navigator.show("", async () => {
      const set = await get("pareto", { case: caseId });
      if (set.organs) return sliders(caseId, set, isFixed ? null : adopt);
      return el("button", { onclick: explore }, "Explore the trade-offs");
    });
  load();
  job.resume();
  fields.disabled = job.isRunning;
  return section("Trade-off between organs", fields, job.element, refused.element);
}
