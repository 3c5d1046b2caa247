// Recording a delivery, withdrawing one, and the list of all that was done.
"use strict";

function deliveryForm(label, fraction, plan, changed) {
  const now = new Date(), today = new Date(now - 60000 * now.getTimezoneOffset()).toISOString().slice(0, 10);
  const date = el("input", { type: "date", id: "date", value: today, max: today, required: true }), outcome = el("div");
  return el("form", { onsubmit(event) {
    event.preventDefault();
    into(outcome, "Recording…", () => api("deliver", { case: CASE, fraction }, bundle({ plan: plan(), date: date.value })).then(changed));
  } }, el("div", { className: "controls" }, labelled("Given on", date), el("button", { id: "record", className: fraction ? "primary" : "" }, label)), outcome);
}

function withdrawal({ fraction, plan, date }, changed) {
  const reason = el("input", { name: "reason", required: true, maxLength: 1000, placeholder: "Why", "aria-label": "Why it is withdrawn" }), outcome = el("div");
  return el("details", null, el("summary", null, "Withdraw"), el("form", { onsubmit(event) {
    event.preventDefault();
    into(outcome, "Withdrawing…", () => api("withdraw", { case: CASE, fraction }, bundle({ plan, date, reason: reason.value })).then(changed));
  } }, reason, " ", el("button", null, "Withdraw it"), outcome));
}

function historyTable(events, changed) {
  const rows = events.toReversed().map((event) => {
    const plan = event.fraction ? `the ${event.plan} plan of result ${event.fraction}` : "the reference plan";
    const what = { approved: `Approved ${plan}`, sent: `Sent ${plan} to ${event.text}`, delivered: `Gave ${plan} on ${event.date}`,
      withdrawn: `Withdrew the delivery of ${event.date}: ${event.text}` }[event.kind];
    const fate = event.stands ? event.kind === "delivered" && withdrawal(event, changed) : ` (${event.kind === "delivered" ? "withdrawn" : "lapsed since"})`;
    return [dateOf(event.created_at), event.caller, el("div", { className: event.stands ? "" : "quiet" }, what, fate)];
  });
  return rows.length > 0 && table(["When", "Who", "What"], rows, { id: "history" });
}
