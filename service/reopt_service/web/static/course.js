// One case's course: its days, the dose so far, and its history.

import { reviewExportLink } from "report/approval.js";
import { chart, dvhChart } from "report/charts.js";
import { controls, el, entitle, fill, labelled, link, quiet, section, select, warning } from "report/elements.js";
import { findingLines, goalTable, marked } from "report/figures.js";
import { dateAndTime, fixed, localDate, personName, plural, resultName } from "report/text.js";
import { get, post } from "web/api.js";
import { form, Outcome, pagedTable } from "web/controls.js";
import { fractionForm, fractionsGiven, historyTable, holdLine } from "web/history.js";
import { overallTime, phasesSection, referenceOf, replanSection } from "web/phases.js";
import { tradeOffSection } from "web/trade-off.js";

/** @import { CaseDetails, FractionSummary as ResultSummary } from "contract" */
/** @import { Series } from "report/charts.js" */
/** @import { Content } from "report/elements.js" */
/** @import { Plan } from "report/figures.js" */
/** @import { BuiltIn } from "web/new-case.js" */

/**
 * A day has all the results on one image. Its row is about one plan of one of them, unless another was given.
 * @typedef {{ results: ResultSummary[], shown: ResultSummary, plan?: Plan, state: string, givenOn?: string }} Day
 */

/**
 * The plan that was given, or else is approved, or else last left, or else is recommended.
 * @type {(results: ResultSummary[], details: CaseDetails) => Day}
 */
function dayOf(results, { events }) {
  const last = results[results.length - 1];
  const own = events.filter((event) => results.some((result) => result.fraction === event.fraction));
  const given = last.day ? own.findLast(({ kind, stands }) => kind === "delivered" && stands) : undefined;
  const approval = own.findLast(({ kind, stands }) => kind === "approved" && stands);
  const departures = own.filter(({ plan_left }) => plan_left);
  const decisive = given ?? approval ?? departures.at(-1);
  const shown = results.find((result) => result.fraction === decisive?.fraction) ?? last;
  const plan = (decisive?.plan ?? last.recommended) === "scheduled" ? "scheduled" : "adapted";
  if (given?.plan === "neither") return { results, shown, state: "another plan was given", givenOn: given.date };
  if (given) return { results, shown, plan, state: "given", givenOn: given.date };
  const departure = departures.findLast((event) => event.plan_uid === decisive?.plan_uid);
  const states = [
    approval && "approved",
    departure && ({ sent: "sent", exported: "downloaded" }[/** @type {string} */ (departure.kind)] ?? "perhaps sent"),
    departures.some((event) => event.plan_uid !== decisive?.plan_uid) && "another plan has left",
  ];
  return { results, shown, plan, state: states.filter(Boolean).join(", ") };
}

/**
 * One phase's, with a row for each day on which its reference plan was given, in the order of their dates.
 * @type {(days: Day[], details: CaseDetails) => Day[]}
 */
function withUnadapted([reference, ...days], { events }) {
  const unadapted = events
    .filter(({ kind, stands, fraction }) => kind === "delivered" && stands && fraction === reference.shown.fraction)
    .map(({ date, plan }) =>
      plan === "neither"
        ? { ...reference, plan: undefined, state: "another plan was given", givenOn: date }
        : { ...reference, state: "given", givenOn: date },
    );
  /** @param {Day} day */
  const dateOf = ({ givenOn, shown }) => givenOn ?? localDate(new Date(shown.created_at));
  return [reference, ...[...days, ...unadapted].sort((a, b) => dateOf(a).localeCompare(dateOf(b)))];
}

/** @type {(caseId: string, day: Day) => Content[]} */
function dayRow(caseId, { results, shown, plan, state, givenOn }) {
  const { day, fraction: number, registration_id: image, recommended, reviews } = shown;
  const [status, monitorUnits] =
    day && plan === "scheduled"
      ? [shown.scheduled_status, shown.scheduled_monitor_units]
      : [shown.status, shown.monitor_units];
  /** @param {ResultSummary} result */
  const report = ({ fraction }) => link("/report", { case: caseId, result: fraction }, resultName(fraction));
  const others = results.filter((result) => result !== shown);
  return [
    image
      ? link("/day", { case: caseId, image }, `Day ${day}`)
      : day > 0
        ? `Day ${day}`
        : givenOn
          ? "Not adapted"
          : number > 0 && `Phase ${shown.phase}`,
    [
      report(shown),
      others.length > 0 &&
        el(
          "details",
          null,
          el("summary", null, `${others.length} more on this image`),
          others.map((result) => [report(result), " "]),
        ),
    ],
    dateAndTime(shown.created_at),
    marked(recommended, recommended === "neither"),
    marked(reviews || "", true),
    plan && (day ? plan : "reference"),
    state,
    givenOn,
    plan && marked(status, status !== "met"),
    plan && fixed(monitorUnits),
    plan && reviewExportLink(caseId, number, plan, "DICOM"),
  ];
}

/** @param {ResultSummary[]} results  one for each day of a phase, after its reference plan */
function trendSection([reference, ...days]) {
  const holder = el("div");
  const x = days.map(({ day }) => day);
  /** @param {number} index of a goal */
  function draw(index) {
    const { goal, unit } = reference.goals[index];
    const limit = Number.parseFloat(goal.split(/[<>]=?/)[1]);
    /** @type {Series[]} */
    const series = [
      {
        name: "scheduled",
        colour: "#e69f00",
        marker: "dot",
        x,
        y: days.map((day) => day.scheduled_goals[index].value),
      },
      { name: "adapted", colour: "#0072b2", marker: "dot", x, y: days.map((day) => day.goals[index].value) },
      { name: "goal", colour: "#000", dash: "2 3", width: 1, x: [x[0] - 1, x[x.length - 1] + 1], y: [limit, limit] },
    ];
    fill(holder, chart("Trend", series, "Day", unit));
  }
  const choice = select(reference.goals.map(({ structure, goal }, index) => [`${index}`, `${structure} ${goal}`]));
  choice.oninput = () => draw(choice.selectedIndex);
  draw(0);
  return section("Trend", labelled("Goal", choice), holder);
}

/** @param {string} caseId */
async function accumulatedDose(caseId) {
  const course = await get("course", { case: caseId });
  return [
    quiet(
      `${course.fractions_delivered} of ${course.fractions_planned} fractions, summed on the latest planning anatomy. `,
      "“So far” is as if all fractions were like those given. “Heading for” gives the rest as planned.",
    ),
    overallTime(course),
    findingLines(course.findings),
    el(
      "div",
      { className: "pair" },
      el(
        "div",
        null,
        goalTable({ "So far": course.goals_so_far, "Heading for": course.goals_projected }, "course-goals"),
      ),
      el(
        "div",
        null,
        dvhChart(course.dvhs, course.eqd2_dvhs, [], "EQD2"),
        quiet("The dose given. Dashed: its equivalent in 2 Gy fractions."),
      ),
    ),
  ];
}

/** @param {CaseDetails} details */
function deletion(details) {
  const { case_id } = details.summary;
  const typed = el("input", { id: "delete-id", required: true, autocomplete: "off" });
  async function remove() {
    if (typed.value.trim() !== case_id) throw new Error(`This case's id is ${case_id}. Nothing was deleted.`);
    await post("delete", { case: case_id });
    location.href = "/";
  }
  const lost = `${plural(details.fractions.length, "result")} and the record of ${plural(fractionsGiven(details), "fraction")}`;
  return el(
    "section",
    { className: "screen" },
    el(
      "details",
      null,
      el("summary", null, "Delete this case"),
      warning(`Its images, ${lost} go with it. This cannot be undone.`),
      form(
        "Deleting…",
        remove,
        controls(labelled("Type the case's id", typed), el("button", { id: "delete" }, "Delete it")),
      ),
    ),
  );
}

/** @type {(caseId: string, builtIn: BuiltIn, reload: () => Promise<void>) => Promise<Content>} */
export async function coursePage(caseId, builtIn, reload) {
  const details = await get("case", { case: caseId });
  const { summary, fractions: results, events } = details;
  const byPhase = [...Map.groupBy(results, ({ phase }) => phase).values()].map((inPhase) =>
    [...Map.groupBy(inPhase, ({ day }) => day).values()].map((own) => dayOf(own, details)),
  );
  const days = byPhase[byPhase.length - 1];
  const rows = byPhase.flatMap((own) => withUnadapted(own, details));
  const isFixed =
    results.length > 1 ||
    details.images.length > 0 ||
    events.some(({ kind }) => kind === "approved" || kind === "delivered");
  entitle(`${personName(details.patient_name)} · patient ${summary.patient_id} · case ${caseId}`);
  const accumulated = new Outcome();
  // Once the rest is drawn: the sum takes both cores of a small server.
  const drawn = new Promise((resume) => requestAnimationFrame(() => setTimeout(resume)));
  accumulated.show("Summing…", async () =>
    fractionsGiven(details) ? drawn.then(() => accumulatedDose(caseId)) : "No fraction has been recorded yet.",
  );
  /** @param {string} date */
  const recordReference = (date) =>
    post("deliver", { case: caseId, result: referenceOf(details) }, { plan: "scheduled", date }).then(reload);
  const headers = [
    "Day",
    "Result",
    "Made",
    "Recommended",
    "To review",
    "Plan",
    "State",
    "Given on",
    "Status",
    "MU",
    "Not for treatment",
  ];
  return [
    el("h1", null, `${personName(details.patient_name)} · ${caseId}`),
    quiet(`Patient ${summary.patient_id} · ${summary.protocol} · `, el("a", { href: "/" }, "All cases")),
    holdLine(details),
    controls(link("/day", { case: caseId }, "Treat a day", { className: "button primary" })),
    findingLines(details.findings),
    phasesSection(details),
    el(
      "section",
      null,
      pagedTable(headers, rows, (day) => dayRow(caseId, day), { id: "days", size: 50 }),
    ),
    section("Accumulated dose", accumulated.element),
    el(
      "div",
      { className: "pair" },
      section(
        "History",
        historyTable(caseId, events, reload),
        fractionForm("Record a fraction without adaptation", recordReference),
      ),
      days.length > 1 && trendSection(days.map(({ shown }) => shown)),
      tradeOffSection(caseId, isFixed),
    ),
    replanSection(details, builtIn, isFixed),
    deletion(details),
  ];
}
