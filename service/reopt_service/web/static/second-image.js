// The image that is taken just before treatment, and its verdict on the approved plan.

import { positionBox } from "report/approval.js";
import { address, controls, el, quiet } from "report/elements.js";
import { findingLines, goalTable, reviewsOf } from "report/figures.js";
import { post } from "web/api.js";
import { filePicker, withChoices } from "web/controls.js";
import { queryOf } from "web/planning-steps.js";

/** @import { Result } from "contract" */
/** @import { Content } from "report/elements.js" */
/** @import { Chosen } from "web/controls.js" */
/** @import { DayPage } from "web/day-page.js" */

/** @type {{ files: File[], chosen: Chosen, series: string } | undefined} the last upload, to adapt to it */
let uploaded;

/** @type {(page: DayPage, result: Result) => Content} */
export function secondImage(page, result) {
  const check = result.position_checks.at(-1);
  const plan_uid = page.day.summary?.approved_uid;
  /** @param {File[]} files */
  const upload = (files) =>
    withChoices(
      (work) => page.layout.attempt("Matching and scoring…", work),
      async (chosen) => {
        const { series_uid } = await post("position", queryOf(result), { plan_uid, ...chosen }, { files });
        uploaded = { files, chosen, series: series_uid };
        await page.show(page.step);
      },
    );
  /** @param {NonNullable<typeof uploaded>} image */
  const adaptTo = ({ files, chosen }) =>
    page.layout.attempt("Uploading and matching…", async () => {
      const { registration_id } = await post("image", { case: result.case_id }, chosen, { files });
      location.href = address("/day", { case: result.case_id, image: registration_id, step: "match" });
    });
  const image = check?.verdict === "adapt" && uploaded?.series === check.series_uid && uploaded;
  const pickers = controls(
    filePicker("A folder", { webkitdirectory: true }, upload),
    filePicker("Files, or a zip", { id: "second-files" }, upload),
  );
  return [
    check && [
      positionBox(check),
      findingLines(reviewsOf(check)),
      image &&
        controls(el("button", { id: "adapt-again", onclick: () => adaptTo(image) }, "Adapt to the second image")),
    ],
    (check || plan_uid) &&
      el(
        "details",
        { id: "second-image" },
        el("summary", null, check ? "The second image's figures, or another" : "Check a second image"),
        plan_uid && [quiet("It is matched to the day's first, and the approved plan is scored on it."), pickers],
        check && [
          goalTable({ [check.verdict === "go" ? "As they lie" : "After the shift"]: check.goals }, "second-goals"),
          findingLines(check.findings.filter(({ severity }) => severity !== "review")),
        ],
      ),
  ];
}
