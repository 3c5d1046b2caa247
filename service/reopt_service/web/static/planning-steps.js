// The steps from today's image to a checked plan.

import { monteCarloLine } from "report/approval.js";
import { dvhChart } from "report/charts.js";
import { address, controls, el, facts, link, note, quiet, table, warning } from "report/elements.js";
import {
  depthFact,
  findingLines,
  planFacts,
  registrationFacts,
  reviewsOf,
  scorecard,
  uidOf,
  verdict,
  volumeFacts,
} from "report/figures.js";
import { couchShift, dateAndTime } from "report/text.js";
import { post, request } from "web/api.js";
import { fromContourData } from "web/contours.js";
import { filePicker, Outcome, withChoices } from "web/controls.js";
import { imageName } from "web/layout.js";

/** @import { CaseDetails, Finding, Result } from "contract" */
/** @import { Content } from "report/elements.js" */
/** @import { Plan } from "report/figures.js" */
/** @import { Day } from "web/day.js" */
/** @import { DayPage } from "web/day-page.js" */
/** @import { Layout, Panel } from "web/layout.js" */
/** @typedef {(page: DayPage, result: Result) => Panel} ResultStep */

/** @param {Result} result */
export const queryOf = (result) => ({ case: result.case_id, result: result.fraction });

/** @type {(result: Result, plan: Plan) => { plan: Plan, plan_uid: string }} how every call names a plan */
export const named = (result, plan) => ({ plan, plan_uid: uidOf(result, plan) });

/** @type {(page: DayPage, findings: Finding[]) => Content} */
const allFindings = (page, findings) =>
  findings.length ? findingLines(findings, page.showFinding) : note("There is no finding.");

/** @type {(page: DayPage, result: Result) => HTMLElement} */
export function planChoice(page, { recommended }) {
  /** @type {(plan: Plan, text: string) => HTMLElement} */
  function option(plan, text) {
    const radio = el("input", { type: "radio", name: "plan", value: plan, checked: plan === page.day.plan });
    radio.onchange = () => {
      page.day.choice = plan;
      page.layout.outcome.clear();
      page.render();
    };
    return el("label", { className: "choice" }, radio, el("b", null, text), plan === recommended && " (recommended)");
  }
  return controls(option("scheduled", "Scheduled"), option("adapted", "Adapted"));
}

/** @type {(details: CaseDetails, layout: Layout) => Panel} */
export function imageStep({ summary: { case_id }, images, fractions: results }, layout) {
  /** @param {File[]} files */
  const upload = (files) =>
    withChoices(
      (work) => layout.attempt("Uploading and matching…", work),
      async (chosen) => {
        const { registration_id } = await post("image", { case: case_id }, chosen, { files });
        location.href = address("/day", { case: case_id, image: registration_id, step: "match" });
      },
    );
  const rows = images
    .toReversed()
    .map((image) => [
      link("/day", { case: case_id, image: image.registration_id }, imageName(image)),
      dateAndTime(image.created_at),
      image.caller,
      results.some((result) => result.registration_id === image.registration_id && result.delivered) && "given",
    ]);
  return {
    body: [
      el("p", null, "Check the name above. Then bring in today's CT or cone-beam CT."),
      controls(
        filePicker("A folder", { webkitdirectory: true }, upload),
        filePicker("Files, or a zip", { id: "files" }, upload),
      ),
      el("h2", null, "Images that have come"),
      rows.length
        ? table(["Image", "Came", "From", ""], rows)
        : quiet("None yet. One that is sent by DICOM appears here."),
    ],
  };
}

/** @type {(page: DayPage) => Panel} */
export function matchStep(page) {
  const { registration } = page.day.image;
  return {
    body: [
      el("p", null, "Press C to switch between today and the planning CT. The bones should stay still."),
      allFindings(page, registration.findings),
      facts([["Couch shift, before any edit", couchShift(registration.couch_shift_mm)]]),
      el("p", null, registration.density_sources),
      el("h2", null, "Volumes, against planning"),
      facts(volumeFacts(registration.volume_ratios)),
      el("h2", null, "Registration"),
      facts(registrationFacts(registration)),
    ],
    action: page.onward("The match is right", "contours"),
  };
}

/** @param {Day} day */
function planningStatus({ edits, previewFailure, isPreviewCurrent }) {
  const failure = edits.failure ? "Not saved: the plan is not for these contours." : previewFailure;
  const progress = isPreviewCurrent ? "The plan is up to date." : edits.isSaved ? "Planning…" : "Saving…";
  return el("p", { id: "planning", role: "status", className: failure ? "error" : "quiet" }, failure || progress);
}

/** @type {(page: DayPage) => Panel} */
export function contoursStep(page) {
  const { day, editor } = page;
  const { stored, preview, edits } = day;
  const disabled = Boolean(edits.failure);
  const isOnOtherContours =
    stored && !stored.isFromPage && edits.revision > 0 && stored.result.edit_revision === edits.revision;
  /** @param {File[]} files */
  const importStructures = (files) =>
    withChoices(
      (work) => page.layout.attempt("Reading…", work),
      async (chosen) => {
        const imported = fromContourData(await post("contours", day.query, chosen, { files }), day.image.slicesMm);
        editor.replace(new Map([...edits.current, ...imported]));
      },
    );
  const accept = () => page.act("Planning and checking…", () => day.acceptContours(), "plans");
  return {
    body: [
      quiet(
        "Check every slice (wheel or ↑ ↓), and correct what is wrong. Shift and an arrow move the organ. Each stroke is saved.",
      ),
      isOnOtherContours &&
        warning(
          `${day.summary?.caller} has made a plan on other contours than these. `,
          el("button", { disabled, onclick: () => editor.replace(stored.drawn) }, "Take theirs"),
        ),
      preview &&
        el(
          "div",
          { id: "preview", className: day.isPreviewCurrent ? "" : "stale" },
          findingLines(reviewsOf(preview.result), page.showFinding),
          verdict(preview.result),
          el("h2", null, "Volumes, against planning"),
          facts(volumeFacts(preview.result.volume_ratios)),
          scorecard(preview.result),
        ),
      filePicker("Take organs from an RTSTRUCT, SEG or masks", { id: "rtstruct", disabled }, importStructures),
    ],
    action: [
      planningStatus(day),
      el("button", { className: "primary", id: "next", disabled, onclick: accept }, "The contours are right"),
    ],
  };
}

/** @type {ResultStep} */
export const plansStep = (page, result) => ({
  body: [
    verdict(result),
    findingLines(reviewsOf(result), page.showFinding),
    planChoice(page, result),
    dvhChart(result.dvhs, result.scheduled?.dvhs, result.goals),
    quiet("Solid: adapted. Dashed: scheduled."),
    scorecard(result),
  ],
  action: page.onward(`Go on with the ${page.day.plan} plan`, "checks"),
});

/** @type {(result: Result, plan: Plan) => HTMLElement} */
function doseDifference(result, plan) {
  const picture = new Outcome();
  picture.show("", async () => {
    const png = await (await request("difference", { ...queryOf(result), plan })).blob();
    return el("img", { src: URL.createObjectURL(png), alt: "Monte Carlo less our dose", style: "width:100%" });
  });
  return picture.element;
}

/** @type {ResultStep} */
export function checksStep(page, result) {
  const { plan } = page.day;
  const isVerified = result.verifications.some(({ plan_uid }) => plan_uid === uidOf(result, plan));
  const verify = () =>
    page.begin(
      `Verifying the ${plan} plan`,
      (job) => post("verify", { ...queryOf(result), ...job }, named(result, plan)),
      "checks",
    );
  return {
    body: [
      result.findings.length ? findingLines(reviewsOf(result), page.showFinding) : note("There is no finding."),
      monteCarloLine(result, plan),
      !isVerified &&
        el(
          "button",
          { id: "verify", disabled: page.job.isRunning, onclick: verify },
          `Recompute the ${plan} plan by Monte Carlo`,
        ),
      Object.assign(facts([...planFacts(result, plan), depthFact(result)]), { id: "figures" }),
      findingLines(
        result.findings.filter(({ severity }) => severity !== "review"),
        page.showFinding,
      ),
      el("p", null, result.density_sources),
      isVerified && doseDifference(result, plan),
      el("p", null, link("/report", queryOf(result), "The whole report", { target: "_blank" })),
    ],
    action: page.onward("Go to approval", "approve"),
  };
}
