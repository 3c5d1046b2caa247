// A result in words and tables, for the report and for the treatment day.
"use strict";

const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const reviewsOf = (found) => found.findings.filter((finding) => finding.severity === "review");
const personName = (dicom) => dicom.split("^").filter(Boolean).join(", ") || "No name";
const dateOf = (stamp) => new Date(stamp).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

function verdict(result) {
  const missed = (goals) => goals.filter((goal) => !goal.met).length;
  const standing = (goals) => (missed(goals) ? `misses ${missed(goals)} of ${goals.length} goals` : "meets every goal");
  const chosen = result.recommended === "scheduled" ? result.scheduled : result, reviews = reviewsOf(result).length;
  const bad = reviews || result.recommended === "neither" || chosen.goals.some((goal) => !goal.met && !goal.acceptable);
  const [headline, detail] = result.scheduled
    ? [`Recommended: ${result.recommended === "neither" ? "neither plan" : `the ${result.recommended} plan`}.`,
      `${result.reason} The adapted plan ${standing(result.goals)}; the scheduled plan ${standing(result.scheduled.goals)}.`]
    : [result.status === "met" ? "Met." : "Relaxed.", `The reference plan ${standing(result.goals)}.`];
  return el("div", { className: `verdict ${bad ? "bad" : ""}`, id: "verdict" },
    el("b", null, reviews ? `Review first: ${plural(reviews, "finding")}. ` : "", headline), ` ${detail} ${result.density_sources}`);
}

function goalValue(goal) {
  const [mark, className, more] = goal.met ? ["✓", "", ""] : goal.acceptable ? ["~", "varied", ", acceptable"] : ["✗", "missed", `, by ${goal.shortfall.toPrecision(2)}`];
  return el("span", { className }, `${mark} ${fixed(goal.value)} ${goal.unit}${more}`);
}

// `columns` maps a heading to the goals of one plan.
function goalTable(columns, id = "goals") {
  const lists = Object.values(columns);
  const rows = lists[0].map((goal, n) => [goal.structure, goal.goal + (goal.mandatory ? " *" : ""), ...lists.map((goals) => goalValue(goals[n]))]);
  return [table(["Structure", "Goal", ...Object.keys(columns)], rows, { id }), el("p", { className: "quiet" }, "* mandatory. Doses are scaled to the whole course.")];
}
const goalsOf = (result) => goalTable(result.scheduled ? { Scheduled: result.scheduled.goals, Adapted: result.goals } : { Plan: result.goals });

// Said of the patient, which holds however they lie on the couch.
function shiftInWords(shift) {
  if (!shift) return "Unknown: the image does not say where the isocentre was";
  const sides = [["to their right", "to their left"], ["to their front", "to their back"], ["towards their feet", "towards their head"]];
  const moves = shift.flatMap((mm, axis) => (Math.abs(mm) < 0.05 ? [] : `${fixed(Math.abs(mm))} mm ${sides[axis][+(mm > 0)]}`));
  return moves.length ? `Move the patient ${moves.join(", ")}` : "None";
}

const volumeFacts = (ratios) => Object.entries(ratios).map(([name, ratio]) => [name, `${fixed(100 * ratio, 0)}%`]);

const registrationFacts = (found) => [["Method", found.method], ["Bone match (1 is best)", fixed(found.bone_correlation, 2)], ["Rotation", `${fixed(found.rotation_deg)}°`],
  ["Least Jacobian (0 folds)", fixed(found.least_jacobian, 2)], ["Inverse error", `${fixed(found.inconsistency_mm)} mm`]];

function planFacts(result) {
  const beside = (key, digits) => fixed(result[key], digits) + (result.scheduled ? ` (scheduled ${fixed(result.scheduled[key], digits)})` : "");
  return [["MU a fraction", beside("monitor_units", 1)], !result.beams[0].control_points.length && ["Segments", result.segments],
    result.delivery_seconds && ["Delivery", `${fixed(result.delivery_seconds, 0)} s`],
    ["Second dose check", result.check_difference_percent === null ? "none" : `${fixed(result.check_difference_percent, 2)}% off`]];
}

function depthFact({ depth_changes_mm: mm }) {
  const signed = (value) => `${value > 0.5 ? "+" : ""}${Math.round(value)}`;
  return mm.length && ["Change in depth, by beam", `${mm.length > 12 ? `${signed(Math.min(...mm))} to ${signed(Math.max(...mm))}` : mm.map(signed).join(", ")} mm`];
}

const verificationLine = (found) => el("p", { className: found.passed ? "note" : "warning" }, el("b", null, `The ${found.plan} plan: `), found.verdict);
