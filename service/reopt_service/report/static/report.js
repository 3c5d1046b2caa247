// One result. What could stop a treatment comes first.
"use strict";

function verdict(result) {
  const missed = (goals) => goals.filter((goal) => !goal.met).length;
  const standing = (goals) => (missed(goals) ? `misses ${missed(goals)} of ${goals.length} goals` : "meets every goal");
  const bad = result.recommended === "neither" || (result.recommended === "scheduled" ? result.scheduled : result).status !== "met";
  const [headline, detail] = result.scheduled
    ? [`Recommended: ${result.recommended === "neither" ? "neither plan" : `the ${result.recommended} plan`}.`,
      `The adapted plan (${result.status}) ${standing(result.goals)}; the scheduled plan ${standing(result.scheduled.goals)}.`]
    : [result.status === "met" ? "Met." : "Relaxed.", `The reference plan ${standing(result.goals)}.`];
  const reviews = result.findings.filter((finding) => finding.severity === "review").length;
  return el("div", { className: `verdict ${bad || reviews ? "bad" : ""}`, id: "verdict" },
    el("b", null, reviews ? `Review first: ${reviews} finding${reviews > 1 ? "s" : ""} below. ` : "", headline), ` ${detail} ${result.density_sources}`);
}

function goalTable(result) {
  const value = (goal) => el("span", { className: goal.met ? "" : "missed" },
    `${goal.met ? "✓" : "✗"} ${fixed(goal.value)} ${goal.unit}${goal.met ? "" : `, by ${goal.shortfall.toPrecision(2)}`}`);
  const rows = result.goals.map((goal, index) => [goal.structure, goal.goal + (goal.mandatory ? " *" : ""),
    ...(result.scheduled ? [value(result.scheduled.goals[index])] : []), value(goal)]);
  return [table(["Structure", "Goal", ...(result.scheduled ? ["Scheduled", "Adapted"] : ["Plan"])], rows, { id: "goals" }),
    el("p", { className: "quiet" }, "* mandatory. Doses are scaled to the whole course.")];
}

function registrationFacts(found) {
  return [["Registration", found.method], ["Bone match", fixed(found.bone_correlation, 2)], ["Rotation", `${fixed(found.rotation_deg)}°`],
    ["Least Jacobian", fixed(found.least_jacobian, 2)], ["Inverse error", `${fixed(found.inconsistency_mm)} mm`]];
}

(async function report() {
  const { result } = DATA, { indices, optimum } = result;
  document.title = `${result.case_id}: ${result.fraction ? `fraction ${result.fraction}` : "reference plan"}`;
  const query = new URLSearchParams({ case: result.case_id, fraction: result.fraction });
  const shift = result.couch_shift_mm?.map((mm, axis) => `${fixed(Math.abs(mm))} ${["RL", "AP", "IS"][axis][+(mm > 0)]}`).join(", ");
  MAIN.append(...[
    el("h1", null, document.title),
    el("p", { className: "quiet" }, `Patient ${result.patient_id || "not named"} · ${result.protocol}, ${result.prescription_gy} Gy in ${result.fractions_planned} · ${result.machine}`,
      location.pathname === "/report" && el("span", { className: "screen" }, " · ", el("a", { href: `/?${query}` }, "The course"),
        " · ", el("a", { href: `/download?${query}` }, "Download DICOM"))),
    verdict(result),
    result.findings.map(findingLine),
    el("section", { id: "glance" }, facts([
      result.scheduled && ["Couch shift", shift ? `${shift} mm` : "unknown"],
      ["MU a fraction", fixed(result.monitor_units) + (result.scheduled ? ` (scheduled ${fixed(result.scheduled.monitor_units)})` : "")],
      ["Segments", result.segments], ["Time", `${fixed(result.seconds.total)} s`], ["Density from", result.density],
      ...Object.entries(result.volume_ratios).map(([name, ratio]) => [`${name} volume`, `${fixed(100 * ratio, 0)}%`]),
      result.depth_changes_mm.length && ["Depth change by beam", `${result.depth_changes_mm.map((mm) => fixed(mm, 0)).join(", ")} mm`],
      ...(result.registration ? registrationFacts(result.registration) : [])])),
    el("div", { className: "pair" }, section("Goals", goalTable(result)),
      section(result.scheduled ? "Histograms: adapted, and scheduled dashed" : "Histograms", dvhChart(result.dvhs, result.scheduled?.dvhs, result.goals))),
    await sliceViewer(),
    beamViewer(result.beams),
    el("div", { className: "pair" },
      section("Details", facts([["Conformity", fixed(indices.conformity, 2)], ["Homogeneity", fixed(indices.homogeneity, 3)],
        ["Hottest 1 cc", `${fixed(indices.hot_spot_gy)} Gy`], ["Second dose check", result.check_difference_percent === null ? "none" : `${fixed(result.check_difference_percent, 2)}% off`],
        ["Isocentre", `${result.isocenter_mm.map((mm) => fixed(mm)).join(", ")} mm`], ["Solver", `${optimum.model} by ${optimum.solver}, ${optimum.steps} steps`],
        ["Plan UID", result.plan_uid], ["Software", `reopt ${result.software_version}`]])),
      section("Structures", table(["Role", "Drawn as", "cc", "Mean Gy"], result.dvhs.map((dvh) => [dvh.structure,
        Object.hasOwn(result.roles, dvh.structure) ? result.roles[dvh.structure] : "", fixed(dvh.volume_cc), fixed(dvh.mean_gy)])))),
  ].flat());
  performance.mark("shown");
  await drawCharts(MAIN);
  performance.mark("charted");
  document.body.dataset.ready = "yes";
})();
