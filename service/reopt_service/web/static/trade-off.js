// Navigating the Pareto surface: move one organ's dose, lock others, and the rest give way as little as they can.

import { address, el, quiet, section, table } from "report/elements.js";
import { fixed } from "report/text.js";
import { get, post } from "web/api.js";
import { Outcome } from "web/controls.js";

/** @import { Content } from "report/elements.js" */
/** @import { ParetoSet } from "web/api.js" */

/** @type {(caseId: string, set: ParetoSet, hasDays: boolean) => Content} */
function sliders(caseId, set, hasDays) {
  let blend = set;
  const outcome = new Outcome();
  const rows = set.organs.map((organ, index) => {
    const dosesGy = set.values_gy.map((plan) => plan[index]);
    const [min, max] = [Math.min(...dosesGy), Math.max(...dosesGy)];
    const slider = el("input", { type: "range", min: `${min}`, max: `${max}`, step: "any", style: "width:100%" });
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

  function showBlend() {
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
        showBlend();
      }
    });
  const useAsReference = () =>
    outcome.show("Optimizing the apertures…", async () => {
      await post("reference", { case: caseId }, { shares: blend.shares });
      location.href = address("/report", { case: caseId, result: 0 });
    });

  showBlend();
  return [
    table(
      ["Organ", "", `Gy, ${set.measure}`, "Range", "Lock"],
      rows.map((row) => [row.organ, row.slider, row.dose, row.range, row.lock]),
    ),
    quiet(
      `Blends of ${set.values_gy.length} stored fluences. The deliverable plan will differ a little, and is scored afresh.`,
    ),
    el("button", { disabled: hasDays, onclick: useAsReference }, "Use as reference"),
    hasDays && " The reference plan is fixed once a day has been adapted.",
    outcome.element,
  ];
}

/** @type {(caseId: string, hasDays: boolean) => HTMLElement} */
export function tradeOffSection(caseId, hasDays) {
  const outcome = new Outcome();
  const explore = () =>
    outcome.show("Solving the trade-offs…", async () =>
      sliders(caseId, await post("pareto", { case: caseId }), hasDays),
    );
  outcome.show("", async () => {
    const set = await get("pareto", { case: caseId });
    return set.organs ? sliders(caseId, set, hasDays) : el("button", { onclick: explore }, "Explore the trade-offs");
  });
  return section("Trade-off between organs", outcome.element);
}
