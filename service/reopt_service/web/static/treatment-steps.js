// The steps from a checked plan to a recorded fraction. The server's gate decides what may leave; these only ask.

import { approvalBox, monteCarloLine } from "report/approval.js";
import { address, controls, el, facts, link, note, quiet, warning } from "report/elements.js";
import { findingLines, goalValue, reviewsOf, scoreOf, uidOf, unacceptableGoals, verdict } from "report/figures.js";
import { couchShift, dateAndTime, fixed, personName } from "report/text.js";
import { download, post } from "web/api.js";
import { eventText, fractionForm, historyTable, planName } from "web/history.js";
import { named, planChoice, queryOf } from "web/planning-steps.js";
import { secondImage } from "web/second-image.js";

/** @import { Event, Result } from "contract" */
/** @import { Content } from "report/elements.js" */
/** @import { Plan } from "report/figures.js" */
/** @import { Day } from "web/day.js" */
/** @import { DayPage } from "web/day-page.js" */
/** @import { ResultStep } from "web/planning-steps.js" */
/** @typedef {Pick<Event, "fraction" | "plan" | "plan_uid">} NamedPlan */

/** @type {(result: Result, plan: Plan) => HTMLElement} */
const identity = (result, plan) =>
  facts([
    ["Patient", personName(result.patient_name)],
    ["Plan", `${plan}, of result ${result.fraction}`],
    ["MU", fixed(scoreOf(result, plan).monitor_units)],
    ["Plan UID", el("small", { id: "plan-uid" }, uidOf(result, plan))],
  ]);

/** @param {Result} result  whose second image, if it has one, has the last word on the couch */
const couchShiftBox = (result) =>
  !result.position_checks.length &&
  el(
    "div",
    { className: "verdict" },
    el("b", null, "Couch shift. "),
    `${couchShift(result.couch_shift_mm, result.couch_rotation_deg)}.`,
  );

/** @param {Event} event */
const whoAndWhen = ({ caller, created_at }) => `${caller}, ${dateAndTime(created_at)}`;

/** @type {ResultStep} */
export function approveStep(page, result) {
  const { plan, summary, events } = page.day;
  const missed = unacceptableGoals(scoreOf(result, plan));
  const hasDoubts = reviewsOf(result).length + missed.length > 0;
  const isApproved = summary?.approved === plan;
  const obstacle = summary?.obstacle || (!page.settings.may_approve && "Approving needs the approving role.");
  const acknowledge = el("input", { type: "checkbox", id: "acknowledge" });
  const button = el(
    "button",
    { className: "primary", id: "approve", disabled: hasDoubts || Boolean(obstacle) },
    `Approve the ${plan} plan`,
  );
  acknowledge.oninput = () => Object.assign(button, { disabled: !acknowledge.checked });
  button.onclick = () => {
    const form = { ...named(result, plan), acknowledge: acknowledge.checked, findings_seen: result.findings.length };
    page.act("Approving…", () => post("approve", queryOf(result), form), "send");
  };
  return {
    body: [
      events.some((event) => event.kind === "approved" && event.fraction === result.fraction) &&
        approvalBox(result, events),
      planChoice(page, result),
      identity(result, plan),
      monteCarloLine(result, plan),
      findingLines(reviewsOf(result), page.showFinding),
      missed.map((goal) => warning(`The ${plan} plan misses ${goal.structure} ${goal.goal}: `, goalValue(goal))),
      hasDoubts &&
        !isApproved &&
        !obstacle &&
        el("label", { className: "choice" }, acknowledge, "I have looked at each of these, and accept it."),
      verdict(result),
      quiet(
        "The approval is of this exact plan. It lapses if an image, a contour, a plan or a finding is added or changed.",
      ),
    ],
    action: isApproved
      ? page.onward("Approved. Go to sending", "send")
      : [
          obstacle
            ? Object.assign(warning(obstacle), { id: "obstacle" })
            : hasDoubts && quiet("Accept the list above first, at its end."),
          button,
        ],
  };
}

/** @type {ResultStep} */
export function sendStep(page, result) {
  const { plan, summary, events } = page.day;
  const { destination } = page.settings;
  const [query, form, refusal] = [queryOf(result), named(result, plan), summary?.refusal];
  const attempts = events.filter((event) => event.plan_left || event.kind === "failed");
  /** @type {(id: string, text: string, isPrimary: boolean, onclick: () => void) => HTMLElement} */
  const button = (id, text, isPrimary, onclick) =>
    el(
      "button",
      { id, className: isPrimary ? "primary" : "", disabled: Boolean(refusal) || page.job.isRunning, onclick },
      text,
    );
  return {
    body: [
      approvalBox(result, events),
      monteCarloLine(result, plan),
      identity(result, plan),
      couchShiftBox(result),
      secondImage(page, result),
      attempts.map((event) => warning(`${whoAndWhen(event)}: ${eventText(event)}`)),
      !destination && note("This server has no DICOM destination. Download the plan, and import it."),
    ],
    action: [
      refusal && Object.assign(warning(el("b", null, "This plan cannot leave now. "), refusal), { id: "obstacle" }),
      controls(
        destination &&
          button("send", `Send the ${plan} plan to ${destination}`, true, () =>
            page.begin(`Sending the ${plan} plan`, (job) => post("send", { ...query, ...job }, form), "record"),
          ),
        button("download", `Download the ${plan} plan`, !destination, () =>
          page.begin(`Downloading the ${plan} plan`, (job) => download({ ...query, ...job }, form), "record", {
            needsPage: true,
          }),
        ),
      ),
    ],
  };
}

/**
 * The last departure of each plan that a machine may have for this day. One that left on the same date for another
 * image, and was not given, may be there too.
 * @param {Day} day
 */
function plansThatLeft({ details, results, events }) {
  /** @param {{ created_at: string }} entry */
  const dateOf = ({ created_at }) => new Date(created_at).toDateString();
  const dates = new Set([...results, ...events].map(dateOf));
  const givenDays = new Set(details.fractions.filter(({ delivered }) => delivered).map(({ day }) => day));
  const open = details.fractions.filter(({ day }) => day && !givenDays.has(day)).map(({ fraction }) => fraction);
  const departures = details.events.filter(
    (event) =>
      event.plan_left && (events.includes(event) || (open.includes(event.fraction) && dates.has(dateOf(event)))),
  );
  return [...new Map(departures.map((event) => [event.plan_uid, event])).values()];
}

/** @type {(page: DayPage, result: Result, recorded: () => Promise<void>) => Content} */
function recordForm({ day }, result, recorded) {
  const left = plansThatLeft(day);
  /** @type {Plan[]} */
  const plans = ["adapted", "scheduled"];
  const stayed = plans
    .map((plan) => ({ fraction: result.fraction, ...named(result, plan) }))
    .filter(({ plan_uid }) => !left.some((event) => event.plan_uid === plan_uid));
  /** @type {NamedPlan} */
  const another = { fraction: result.fraction, plan: "neither", plan_uid: "" };
  const isOneResult = left.every((event) => event.fraction === result.fraction);
  const isCertain = left.length === 1 && day.events.includes(left[0]) && ["sent", "exported"].includes(left[0].kind);
  /** @type {NamedPlan | undefined} */
  let given = isCertain ? left[0] : undefined;
  const reason = el("input", {
    id: "other-plan",
    required: true,
    disabled: true,
    maxLength: 1000,
    placeholder: "What was given",
    ariaLabel: "What was given",
  });

  /** @type {(plan: NamedPlan, detail: Content) => HTMLElement} */
  function option(plan, detail) {
    const radio = el("input", {
      type: "radio",
      name: "given",
      value: plan.plan_uid || "another",
      required: true,
      checked: plan === given,
    });
    radio.onchange = () => {
      given = plan;
      reason.disabled = plan !== another;
    };
    return el(
      "label",
      { className: "choice" },
      radio,
      el("span", null, el("b", { className: "sentence" }, planName(plan)), el("small", null, detail)),
    );
  }
  /** @param {Event} event */
  function howItLeft(event) {
    const how = { sent: "Sent", exported: "Downloaded" }[/** @type {string} */ (event.kind)] ?? "Perhaps sent";
    const report = !isOneResult && [
      " See its ",
      link("/report", { case: result.case_id, result: event.fraction }, "report", { target: "_blank" }),
      " for its couch shift.",
    ];
    return [
      `${how} by ${whoAndWhen(event)}.`,
      !day.events.includes(event) && " It is for another image.",
      report,
      el("br"),
      event.plan_uid,
    ];
  }
  /** @param {string} date */
  async function record(date) {
    if (!given) return;
    const { fraction, plan, plan_uid } = given;
    await post(
      "deliver",
      { case: result.case_id, result: fraction },
      { plan, plan_uid, date, reason: given === another ? reason.value : "" },
    );
    const image = day.details.fractions.find((each) => each.fraction === fraction)?.registration_id;
    if (image === day.query.image) await recorded();
    else
      location.href = image
        ? address("/day", { ...day.query, image, step: "record" })
        : address("/", { case: result.case_id });
  }
  return [
    left.length > 0 && isOneResult && couchShiftBox(result),
    el(
      "p",
      null,
      "Once the patient has been treated, say which plan was given. Only recorded fractions count in the course.",
    ),
    fractionForm(
      "Record the fraction",
      record,
      el(
        "div",
        { id: "left" },
        el("h2", null, "Plans that left"),
        left.length
          ? left.map((event) => option(event, howItLeft(event)))
          : warning("No plan of this day has left for a machine."),
      ),
      el(
        "details",
        { id: "others", open: !left.length },
        el("summary", null, "It was another"),
        stayed.map((plan) => option(plan, "It has not left through reopt.")),
        option(another, reason),
      ),
    ),
  ];
}

/** @type {ResultStep} */
export function recordStep(page, result) {
  const { details, events } = page.day;
  const given = events.findLast(({ kind, stands }) => kind === "delivered" && stands);
  const changed = () => page.go("record");
  return {
    body: [
      findingLines(details.findings),
      secondImage(page, result),
      given
        ? el(
            "div",
            { className: "verdict", id: "given" },
            el("b", { className: "sentence" }, `${planName(given)} is recorded as given.`),
          )
        : recordForm(page, result, changed),
      historyTable(result.case_id, events, changed),
    ],
    action: link("/", { case: result.case_id }, "The course"),
  };
}
