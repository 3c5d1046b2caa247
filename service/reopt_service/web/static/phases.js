// A course's phases, and the form that plans the case again.

import { address, controls, el, labelled, link, quiet, section, select, table } from "report/elements.js";
import { fixed, plural, resultName } from "report/text.js";
import { post } from "web/api.js";
import { filePicker, Outcome, withChoices } from "web/controls.js";
import { Job } from "web/job.js";
import { machineChoice } from "web/new-case.js";

/** @import { CaseDetails, Course } from "contract" */
/** @import { Content } from "report/elements.js" */
/** @import { Chosen } from "web/controls.js" */
/** @import { BuiltIn } from "web/new-case.js" */

/** @param {CaseDetails} details  the number of the result that is its reference plan now */
export const referenceOf = ({ phases }) => phases[phases.length - 1].reference;

/** @param {CaseDetails} details */
export function phasesSection({ phases, summary }) {
  const rows = phases.map((phase) => [
    phase.number,
    link("/report", { case: summary.case_id, result: phase.reference }, resultName(phase.reference)),
    phase.change,
    phase.protocol,
    phase.machine,
    fixed(phase.fraction_gy, 2),
    `${phase.fractions_delivered} of ${phase.fractions_planned}`,
    phase.first_date && `${phase.first_date} to ${phase.last_date}`,
  ]);
  const headers = ["Phase", "Reference", "Change", "Protocol", "Machine", "Gy a fraction", "Given", "Dates"];
  return phases.length > 1 && section("Phases", table(headers, rows, { id: "phases" }));
}

/** @param {Course} course */
export const overallTime = ({ dates, gaps, overall_days }) =>
  el(
    "p",
    { id: "overall" },
    `From ${dates[0]} to ${dates.at(-1)}: an overall time of ${plural(overall_days, "day")}.`,
    gaps.map(({ after, before, days }) => ` A gap of ${days} days between ${after} and ${before}.`),
  );

/**
 * Files that are kept until the form is sent.
 * @type {(...pickers: [text: string, id: string, isFolder?: boolean][]) => { element: Content, files: File[] }}
 */
function chosenFiles(...pickers) {
  const count = el("span");
  /** @param {File[]} files */
  function keep(files) {
    chosen.files = files;
    const clear = el("button", { type: "button", onclick: () => keep([]) }, "Remove them");
    count.replaceChildren(...(files.length ? [`${plural(files.length, "file")} `, clear] : []));
  }
  const inputs = pickers.map(([text, id, webkitdirectory = false]) => filePicker(text, { id, webkitdirectory }, keep));
  const chosen = { element: controls(inputs, count), files: /** @type {File[]} */ ([]) };
  return chosen;
}

/** @type {(details: CaseDetails, builtIn: BuiltIn, isFixed: boolean) => HTMLElement} */
export function replanSection(details, { protocols, machines }, isFixed) {
  const caseId = details.summary.case_id;
  const image = chosenFiles(["A new planning CT: its folder", "ct-folder", true], ["or files, or a zip", "ct-files"]);
  const contours = chosenFiles(["New contours", "new-contours"]);
  const days = details.fractions.filter(({ day }) => day > 0).toReversed();
  const from = select(
    [["", "none"], ...days.map(({ day, fraction }) => [`${fraction}`, `day ${day}, result ${fraction}`])],
    { name: "from" },
  );
  const protocol = el("textarea", { id: "protocol", rows: 8, spellcheck: false, ariaLabel: "Protocol" });
  const template = select([["", "as it is"], ...Object.keys(protocols).map((name) => [name, name])], {
    name: "template",
  });
  template.oninput = () => Object.assign(protocol, { value: protocols[template.value] ?? details.protocol_toml });
  protocol.value = details.protocol_toml;
  const machine = machineChoice(machines, "as it is");
  const fractions = el("input", { id: "fractions", type: "number", min: "1", max: "100" });
  const outcome = new Outcome("replanned");
  const fields = el(
    "fieldset",
    null,
    image.element,
    days.length > 0 && controls(labelled("Or the anatomy and adapted plan of", from)),
    contours.element,
    controls(labelled("Protocol", template), machine.element, isFixed && labelled("Fractions to give", fractions)),
    protocol,
    controls(el("button", { id: "replan" }, isFixed ? "Plan the new phase" : "Replace the reference plan")),
  );

  /** @type {(error: unknown) => void} */
  let refused = (error) => outcome.fail(error);
  /** @type {Job<null>} */
  const job = new Job(`replan ${caseId}`, (_, error) => {
    if (!error) return location.assign(address("/report", { case: caseId, result: "reference" }));
    fields.disabled = false;
    refused(error);
  });

  /** @param {Chosen} chosen */
  function start(chosen) {
    const form = {
      protocol_toml: protocol.value === details.protocol_toml ? "" : protocol.value,
      contour_count: contours.files.length,
      from_result: from.value ? Number(from.value) : null,
      fractions: fractions.value ? fractions.valueAsNumber : null,
      ...machine.chosen(),
      ...chosen,
    };
    const files = [...contours.files, ...image.files];
    fields.disabled = true;
    job.start("Planning", null, (query) => post("replan", { case: caseId, ...query }, form, { files }));
    /** @type {PromiseWithResolvers<void>} which only fails: on success the page is left */
    const { promise, reject } = Promise.withResolvers();
    refused = reject;
    return promise;
  }

  /** @param {SubmitEvent} event */
  function onsubmit(event) {
    event.preventDefault();
    withChoices((work) => outcome.show("", work), start);
  }

  job.resume();
  fields.disabled = job.isRunning;
  const purpose = isFixed
    ? "The dose so far is kept, and the plans of earlier phases can no longer leave. The phase gives the fractions that are left, or all of a new prescription."
    : "No day rests on the reference plan yet, so the new one takes its place.";
  return el(
    "section",
    { className: "screen" },
    el(
      "details",
      { id: "new-phase", open: job.isRunning },
      el("summary", null, isFixed ? "Start a new phase" : "Plan again"),
      quiet(`Give only what changes. ${purpose}`),
      el("form", { onsubmit }, fields),
      job.element,
      outcome.element,
    ),
  );
}
