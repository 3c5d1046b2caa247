// The report of one result. What could stop a treatment comes first, and then the anatomy.

import { approvalBox, monteCarloLine, positionBox, reviewExportLink } from "report/approval.js";
import { beamsSection } from "report/beams.js";
import { dvhChart } from "report/charts.js";
import { el, facts, fill, link, MAIN, markReady, pageData, quiet, section, table } from "report/elements.js";
import {
  depthFact,
  findingLines,
  planFacts,
  registrationFacts,
  reviewsOf,
  scorecard,
  uidOf,
  verdict,
} from "report/figures.js";
import { sliceViewer } from "report/slices.js";
import { couchShift, dateAndTime, fixed, percent, personName, resultName } from "report/text.js";
import { unpackAll } from "report/volumes.js";

/** @import { Event, Finding, Result } from "contract" */
/** @import { Fact } from "report/elements.js" */
/** @import { Plan } from "report/figures.js" */
/** @import { PackedVolume } from "report/volumes.js" */
/** @typedef {Record<string, PackedVolume>} Packed */
/** @typedef {{ result: Result, events: Event[], volumes: Packed, masks: { today: Packed, planning: Packed } }} Data */

const { result, events, volumes, masks } = /** @type {Data} */ (pageData());
/** @type {Plan[]} */
const plans = result.scheduled ? ["adapted", "scheduled"] : ["adapted"];

function heading() {
  const {
    case_id,
    fraction: number,
    patient_id,
    created_at,
    protocol,
    prescription_gy,
    fractions_planned,
    machine,
  } = result;
  const exports = plans.map((plan, n) => [
    n > 0 && ", ",
    reviewExportLink(case_id, number, plan, `${result.scheduled ? plan : "reference"} plan`),
  ]);
  const phase = result.phase > 1 ? `, ${result.scheduled ? "in" : "the reference plan of"} phase ${result.phase}` : "";
  const isServed = location.pathname === "/report";
  return [
    el("h1", null, `${personName(result.patient_name)} · ${case_id}: ${resultName(number).toLowerCase()}${phase}`),
    quiet(
      `Patient ${patient_id || "not named"} · ${dateAndTime(created_at)} · ${protocol}, ${prescription_gy} Gy in ${fractions_planned} · ${machine}`,
      isServed &&
        el(
          "span",
          { className: "screen" },
          " · ",
          link("/", { case: case_id }, "The course"),
          " · DICOM, not for treatment: ",
          exports,
        ),
    ),
  ];
}

function structuresSection() {
  const [drawnAs, ratios] = [new Map(Object.entries(result.roles)), new Map(Object.entries(result.volume_ratios))];
  const rows = result.dvhs.map(({ structure, volume_cc, mean_gy }) => {
    const ratio = ratios.get(structure);
    return [structure, drawnAs.get(structure), fixed(volume_cc), ratio !== undefined && percent(ratio), fixed(mean_gy)];
  });
  return section(
    "Structures",
    table(["Role", "Drawn as", "cc", "Of planned", result.scheduled ? "Mean Gy, adapted" : "Mean Gy"], rows),
  );
}

function detailsSection() {
  const { indices, optimum, registration, scheduled } = result;
  return section(
    scheduled ? "Details of the adapted plan" : "Details",
    facts([
      ["Conformity", fixed(indices.conformity, 2)],
      ["Homogeneity", fixed(indices.homogeneity, 3)],
      ["Hottest 1 cc", `${fixed(indices.hot_spot_gy)} Gy`],
      ["Isocentre", `${result.isocenter_mm.map((mm) => fixed(mm)).join(", ")} mm`],
      ["Solver", `${optimum.model} by ${optimum.method || optimum.solver}, ${optimum.steps} steps`],
      ["Made in", `${fixed(result.seconds.total)} s`],
      ["Software", `reopt ${result.software_version}`],
    ]),
    registration && [el("h2", null, "Registration"), facts(registrationFacts(registration))],
  );
}

/** @type {(plan: Plan) => Fact} */
const uidFact = (plan) => ["Plan UID", uidOf(result, plan)];

const anatomy = {
  volumes: await unpackAll(volumes),
  masks: { today: await unpackAll(masks.today), planning: await unpackAll(masks.planning) },
};
const approved = events.findLast(({ kind }) => kind === "approved")?.plan;
const viewer = sliceViewer(result, anatomy, result.scheduled && approved === "scheduled" ? "scheduled" : "dose");

/** @param {Finding | undefined} finding */
function show(finding) {
  if (finding?.position_mm) viewer.goTo(finding.position_mm);
}

fill(
  MAIN,
  heading(),
  verdict(result),
  findingLines(reviewsOf(result), show),
  approvalBox(result, events),
  result.position_checks.slice(-1).map(positionBox),
  viewer.element,
  el(
    "section",
    { id: "glance" },
    facts([
      result.scheduled !== null && ["Couch shift", couchShift(result.couch_shift_mm, result.couch_rotation_deg)],
      depthFact(result),
    ]),
    plans.map((plan) => [facts([...planFacts(result, plan), uidFact(plan)]), monteCarloLine(result, plan)]),
    findingLines(
      result.findings.filter(({ severity }) => severity !== "review"),
      show,
    ),
  ),
  el(
    "div",
    { className: "pair" },
    section("Goals", scorecard(result)),
    section(
      result.scheduled ? "Histograms: adapted, and scheduled dashed" : "Histograms",
      dvhChart(result.dvhs, result.scheduled?.dvhs, result.goals),
    ),
  ),
  beamsSection(result),
  el("div", { className: "pair" }, structuresSection(), detailsSection()),
);
show(reviewsOf(result).find((finding) => finding.position_mm));
markReady();
