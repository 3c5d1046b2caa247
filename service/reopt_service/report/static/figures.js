// A result in words and tables, for the report and for the treatment day.

import { el, note, quiet, table, warning } from "report/elements.js";
import { fixed, inPlainWords, percent, plural } from "report/text.js";

/** @import { Finding, Goal, Registration, Result, Score } from "contract" */
/** @import { Content, Fact } from "report/elements.js" */
/** @typedef {"adapted" | "scheduled"} Plan  of a result. The reference plan, which is alone in its result, is either. */

/** @type {(result: Result, plan: Plan) => Score} */
export const scoreOf = (result, plan) => (plan === "scheduled" && result.scheduled) || result;

/** @type {(result: Result, plan: Plan) => string} */
export const uidOf = (result, plan) =>
  plan === "scheduled" && result.scheduled ? result.scheduled_plan_uid : result.plan_uid;

/** @param {{ findings: Finding[] }} found */
export const reviewsOf = ({ findings }) => findings.filter(({ severity }) => severity === "review");

/** @param {Score} score */
export const unacceptableGoals = ({ goals }) => goals.filter((goal) => !goal.met && !goal.acceptable);

/** @type {(text: Content, isBad: boolean) => HTMLElement} */
export const marked = (text, isBad) => el("span", { className: isBad ? "missed" : "" }, text);

/** @type {(findings: Finding[], show?: (finding: Finding) => void) => HTMLElement[]} `show` goes to a finding's position */
export const findingLines = (findings, show) =>
  findings.map((finding) => {
    const { code, severity, text, position_mm } = finding;
    const [line, label] = severity === "review" ? [warning, "Review"] : [note, "Note"];
    const button =
      show && position_mm && el("button", { className: "screen", onclick: () => show(finding) }, "Show it");
    return line(el("b", null, `${label} (${code}): `), `${inPlainWords(text)} `, button);
  });

/** @param {Score} score */
export function goalsMet({ goals }) {
  const optimized = goals.filter((goal) => !goal.only_reported);
  const missed = optimized.filter((goal) => !goal.met).length;
  return missed ? `misses ${missed} of ${optimized.length} goals` : "meets every goal";
}

/** @param {Result} result */
export function verdict(result) {
  const { recommended, scheduled, reason, status } = result;
  const reviews = reviewsOf(result).length;
  const missed = unacceptableGoals(scoreOf(result, recommended === "scheduled" ? "scheduled" : "adapted"));
  const [headline, detail] = scheduled
    ? [
        `Recommended: ${recommended === "neither" ? "neither plan" : `the ${recommended} plan`}.`,
        `${reason} The adapted plan ${goalsMet(result)}; the scheduled plan ${goalsMet(scheduled)}.`,
      ]
    : [status === "met" ? "Met." : "Relaxed.", `The reference plan ${goalsMet(result)}.`];
  const isBad = reviews > 0 || recommended === "neither" || missed.length > 0;
  return el(
    "div",
    { className: isBad ? "verdict bad" : "verdict", id: "verdict" },
    el("b", null, reviews > 0 && `Review first: ${plural(reviews, "finding")}. `, headline),
    ` ${detail} ${result.density_sources}`,
  );
}

/** @param {Goal} goal */
export function goalValue({ value, unit, met, acceptable, shortfall, only_reported }) {
  const amount = unit ? `${fixed(value)} ${unit}` : fixed(value, 2);
  const tolerated = only_reported ? "only reported" : "acceptable";
  if (met) return el("span", null, `✓ ${amount}`);
  if (acceptable) return el("span", { className: "varied" }, `~ ${amount}, ${tolerated}`);
  return marked(`✗ ${amount}, by ${shortfall.toPrecision(2)}`, true);
}

/** @type {(columns: Record<string, Goal[]>, id: string) => Content} each column holds the goals of one plan */
export function goalTable(columns, id) {
  const plans = Object.values(columns);
  const rows = plans[0].map(({ structure, goal, mandatory, percent_of_gy }, n) => [
    structure,
    [`${goal}${mandatory ? " *" : ""}`, percent_of_gy ? el("small", null, ` 100% = ${percent_of_gy} Gy`) : ""],
    ...plans.map((goals) => goalValue(goals[n])),
  ]);
  return [
    table(["Structure", "Goal", ...Object.keys(columns)], rows, { id }),
    quiet("* mandatory. Doses are scaled to the whole course."),
  ];
}

/** @param {Result} result */
export const scorecard = ({ goals, scheduled }) =>
  goalTable(scheduled ? { Scheduled: scheduled.goals, Adapted: goals } : { Plan: goals }, "goals");

/** @type {(ratios: Record<string, number>) => Fact[]} */
export const volumeFacts = (ratios) => Object.entries(ratios).map(([name, ratio]) => [name, percent(ratio)]);

/** @type {(registration: Registration) => Fact[]} */
export const registrationFacts = (registration) => [
  ["Method", registration.method],
  ["Bone match (1 is best)", fixed(registration.bone_correlation, 2)],
  ["Rotation", `${fixed(registration.rotation_deg)}°`],
  ["Least Jacobian (0 folds)", fixed(registration.least_jacobian, 2)],
  ["Inverse error", `${fixed(registration.inconsistency_mm)} mm`],
];

/** @type {(result: Result, plan: Plan) => Fact[]} only what is true of this plan */
export function planFacts(result, plan) {
  const score = scoreOf(result, plan);
  const difference = score === result ? result.check_difference_percent : null;
  return [
    ["Plan", result.scheduled ? plan : "reference"],
    ["Goals", marked(goalsMet(score), score.status !== "met")],
    ["MU a fraction", fixed(score.monitor_units)],
    !result.beams[0].control_points.length && ["Segments", score.segments],
    score.complexity !== null && ["Modulation complexity score", fixed(score.complexity.mcs, 2)],
    Boolean(score.delivery_seconds) && ["Delivery", `${fixed(score.delivery_seconds, 0)} s`],
    score === result && ["Dose", result.dose_engine],
    difference !== null && ["Second dose check", `${fixed(difference, 2)}% off`],
  ];
}

/** @type {(result: Result) => Fact} */
export function depthFact({ depth_changes_mm: changes }) {
  /** @param {number} mm */
  const signed = (mm) => `${mm >= 0.5 ? "+" : ""}${Math.round(mm)}`;
  const text =
    changes.length > 12
      ? `${signed(Math.min(...changes))} to ${signed(Math.max(...changes))}`
      : changes.map(signed).join(", ");
  return changes.length > 0 && ["Change in depth, by beam", `${text} mm`];
}
