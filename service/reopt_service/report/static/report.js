// One result. What could stop a treatment comes first, and then the anatomy.
"use strict";

(async function report() {
  const { result } = DATA, { indices, optimum } = result;
  document.title = `${result.case_id}: ${result.fraction ? `fraction ${result.fraction}` : "reference plan"}`;
  const query = new URLSearchParams({ case: result.case_id, fraction: result.fraction });
  const notes = result.findings.filter((finding) => finding.severity !== "review");
  MAIN.append(...[
    el("h1", null, `${personName(result.patient_name)} · ${document.title}`),
    el("p", { className: "quiet" }, `Patient ${result.patient_id || "not named"} · ${dateOf(result.created_at)} · ${result.protocol}, ${result.prescription_gy} Gy in ${result.fractions_planned} · ${result.machine}`,
      location.pathname === "/report" && el("span", { className: "screen" }, " · ", el("a", { href: `/?${query}` }, "The course"),
        " · ", el("a", { href: `/download?${query}` }, "Download DICOM"))),
    verdict(result),
    reviewsOf(result).map(findingLine),
    await sliceViewer(),
    el("section", { id: "glance" }, facts([result.scheduled && ["Couch shift", shiftInWords(result.couch_shift_mm)], ...planFacts(result),
      depthFact(result), ["Made in", `${fixed(result.seconds.total)} s`]]), result.verifications.map(verificationLine), notes.map(findingLine)),
    el("div", { className: "pair" }, section("Goals", goalsOf(result)),
      section(result.scheduled ? "Histograms: adapted, and scheduled dashed" : "Histograms", dvhChart(result.dvhs, result.scheduled?.dvhs, result.goals))),
    beamViewer(result.beams),
    el("div", { className: "pair" },
      section("Structures", table(["Role", "Drawn as", "cc", "Of planned", "Mean Gy"], result.dvhs.map(({ structure: role, volume_cc, mean_gy }) => [role,
        Object.hasOwn(result.roles, role) ? result.roles[role] : "", fixed(volume_cc),
        Object.hasOwn(result.volume_ratios, role) ? `${fixed(100 * result.volume_ratios[role], 0)}%` : "", fixed(mean_gy)]))),
      section("Details", facts([["Conformity", fixed(indices.conformity, 2)], ["Homogeneity", fixed(indices.homogeneity, 3)], ["Hottest 1 cc", `${fixed(indices.hot_spot_gy)} Gy`],
        ["Isocentre", `${result.isocenter_mm.map((mm) => fixed(mm)).join(", ")} mm`], ["Solver", `${optimum.model} by ${optimum.solver}, ${optimum.steps} steps`],
        ["Plan UID", result.plan_uid], ["Software", `reopt ${result.software_version}`]]),
      result.registration && [el("h2", null, "Registration"), facts(registrationFacts(result.registration))])),
  ].flat());
  performance.mark("shown");
  document.body.dataset.ready = "yes";
})();
