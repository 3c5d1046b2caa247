// What was done in a course, and recording or withdrawing a fraction.

import { alertLine, controls, el, labelled } from "report/elements.js";
import { dateAndTime, localDate } from "report/text.js";
import { post } from "web/api.js";
import { form, pagedTable } from "web/controls.js";

/** @import { CaseDetails, Event } from "contract" */
/** @import { Content } from "report/elements.js" */

/** @param {CaseDetails} details */
export const fractionsGiven = ({ events }) =>
  events.filter(({ kind, stands }) => kind === "delivered" && stands).length;

/** @param {CaseDetails} details */
export const holdLine = ({ hold }) =>
  hold && Object.assign(alertLine(el("b", null, "This case is held: no plan can leave. "), hold), { id: "hold" });

/** @param {Pick<Event, "fraction" | "plan">} event */
export function planName({ fraction: number, plan }) {
  if (plan === "neither") return "another plan";
  return number ? `the ${plan} plan of result ${number}` : "the reference plan";
}

/** @type {(event: Event) => string} */
export function eventText(event) {
  const { kind, date, text, destination, acknowledged } = event;
  const plan = planName(event);
  return {
    approved: `Approved ${plan}.${acknowledged.length ? ` Acknowledged: ${acknowledged.join(" ")}` : ""}`,
    sent: `Sent ${plan} to ${destination || text}.`,
    sending: `Began to send ${plan} to ${destination}. It is not known what arrived.`,
    failed: `Failed to send ${plan}. ${text}`,
    exported: `Downloaded ${plan}.`,
    refused: `Asked for ${event.plan === "neither" ? "a plan" : plan}, and was refused. ${text}`,
    verifying: `Began Monte Carlo on ${plan}. It has given no verdict.`,
    unverified: `Monte Carlo on ${plan} did not finish. ${text}`,
    delivered: `Gave ${plan} on ${date}.${text && ` ${text}`}`,
    withdrawn: `Withdrew the fraction of ${date}: ${text}`,
    adopted: `Made a trade-off the reference plan. ${text}`,
    position: `Scored ${plan} on a second image. ${text}`,
    accepted: `Accepted a loss from the store. ${text}`,
  }[kind];
}

/**
 * @param {string} label
 * @param {(date: string) => Promise<void>} record
 * @param {...Content} fields
 */
export function fractionForm(label, record, ...fields) {
  const today = localDate(new Date());
  const date = el("input", { type: "date", id: "date", value: today, min: "2000-01-01", max: today, required: true });
  return form(
    "Recording…",
    () => record(date.value),
    fields,
    controls(labelled("Given on", date), el("button", { id: "record" }, label)),
  );
}

/** @type {(caseId: string, delivery: Event, changed: () => Promise<void>) => HTMLElement} */
function withdrawal(caseId, { fraction: number, plan, date }, changed) {
  const reason = el("input", {
    name: "reason",
    required: true,
    maxLength: 1000,
    placeholder: "Why",
    ariaLabel: "Why it is withdrawn",
  });
  const withdraw = () =>
    post("withdraw", { case: caseId, result: number }, { plan, date, reason: reason.value }).then(changed);
  return el(
    "details",
    null,
    el("summary", null, "Withdraw"),
    form("Withdrawing…", withdraw, reason, " ", el("button", null, "Withdraw it")),
  );
}

/** @type {(caseId: string, events: Event[], changed: () => Promise<void>) => Content} */
export function historyTable(caseId, events, changed) {
  /** @param {Event} event */
  function row(event) {
    const { kind, stands } = event;
    const end = !stands && { delivered: " (withdrawn)", approved: " (no longer stands)" }[/** @type {string} */ (kind)];
    const what = el(
      "div",
      { className: end ? "quiet" : "" },
      eventText(event),
      end,
      kind === "delivered" && stands && withdrawal(caseId, event, changed),
    );
    return [dateAndTime(event.created_at), event.caller, what];
  }
  return (
    events.length > 0 && pagedTable(["When", "Who", "What"], events.toReversed(), row, { id: "history", size: 20 })
  );
}
