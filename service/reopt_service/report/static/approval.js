// What stands behind a plan: who approved it, what they acknowledged, and what Monte Carlo said.

import { el, link, note, warning } from "report/elements.js";
import { uidOf } from "report/figures.js";
import { dateAndTime } from "report/text.js";

/** @import { Event, PositionCheck, Result } from "contract" */
/** @import { Plan } from "report/figures.js" */

/** @type {(result: Result, plan: Plan) => HTMLElement} the verdict, or that there is none */
export function monteCarloLine(result, plan) {
  const verification = result.verifications.find((each) => each.plan_uid === uidOf(result, plan));
  const name = `the ${result.scheduled ? plan : "reference"} plan`;
  if (!verification) return note(`There is no Monte Carlo verdict on ${name}.`);
  return (verification.passed ? note : warning)(el("b", null, `Monte Carlo, on ${name}: `), verification.verdict);
}

/** @param {PositionCheck} check */
export const positionBox = ({ verdict, reason, created_at }) =>
  el(
    "div",
    { className: verdict === "go" ? "verdict" : "verdict bad", id: "position" },
    el("b", null, `Second image, ${dateAndTime(created_at)}. `),
    reason,
  );

/**
 * The last approval of a result, whether or not it stands.
 * @type {(result: Result, events: Event[]) => HTMLElement}
 */
export function approvalBox(result, events) {
  const own = events.filter((event) => event.fraction === result.fraction);
  const approval = own.findLast((event) => event.kind === "approved");
  if (!approval) return el("p", { className: "note", id: "approval" }, "No plan of this result has been approved.");
  const { plan, caller, created_at, acknowledged, stands } = approval;
  const isGiven = own.some((event) => event.kind === "delivered" && event.stands && event.plan === plan);
  const since = isGiven ? " It has been given." : " That approval has lapsed.";
  return el(
    "div",
    { className: stands || isGiven ? "note" : "warning", id: "approval" },
    el("b", null, `The ${result.scheduled ? plan : "reference"} plan was approved by ${caller}`),
    ` on ${dateAndTime(created_at)}.`,
    !stands && el("b", null, since),
    acknowledged.length
      ? [
          " Acknowledged:",
          el(
            "ul",
            null,
            acknowledged.map((text) => el("li", null, text)),
          ),
        ]
      : " Nothing needed acknowledging.",
  );
}

/**
 * The plain export, which does not pass the gate.
 * @type {(caseId: string, number: number, plan: Plan, text: string) => HTMLElement}
 */
export const reviewExportLink = (caseId, number, plan, text) =>
  link("/download", { case: caseId, result: number, plan }, text, {
    title: "For review and research, not for treatment",
  });
