// What each step of the day shows beside the image: its `body`, and the `action` that leads on.
"use strict";

const onward = (text, step) => el("button", { className: "primary", id: "next", onclick: () => attempt("Loading…", () => goTo(step)) }, text);
const chosenPlan = () => day.choice ?? summary()?.approved ?? (day.stored.result.recommended === "scheduled" ? "scheduled" : "adapted");
const imageName = (image) => (image.date ? `Image of ${image.date}` : "Undated image");
const ofResult = () => ({ case: CASE, fraction: day.stored.result.fraction });
const findingsOf = (found) => (found.findings.length ? found.findings.map(findingLine) : el("p", { className: "note" }, "There is no finding."));

function planChoice() {
  const option = (plan, text) => el("label", { className: "choice" }, el("input", { type: "radio", name: "plan", value: plan, checked: plan === chosenPlan(),
    onchange() { day.choice = plan; render(); } }), el("b", null, text), plan === day.stored.result.recommended && " (recommended)");
  return el("div", { className: "controls" }, option("scheduled", "Scheduled plan"), option("adapted", "Adapted plan"));
}

function imageStep() {
  const picker = (properties) => el("input", { type: "file", multiple: true, ...properties, onchange: ({ target }) => attempt("Uploading and matching…", async () => {
    const { registration_id: id } = await api("image", { case: CASE }, bundle({}, [...target.files]));
    location.search = new URLSearchParams({ case: CASE, image: id, step: "match" });
  }) });
  const rows = day.details.images.toReversed().map((image) => [link("/day", { case: CASE, image: image.registration_id }, imageName(image)),
    dateOf(image.created_at), image.caller, day.details.fractions.some((each) => each.registration_id === image.registration_id && each.delivered) ? "given" : ""]);
  return {
    body: [el("p", null, "Check the name above. Then bring in today's CT or cone-beam CT, as DICOM."),
      el("div", { className: "controls" }, labelled("A folder", picker({ webkitdirectory: true })), labelled("Files, or a zip", picker({ id: "files" }))),
      el("h2", null, "Images that have come"), rows.length ? table(["Image", "Came", "From", ""], rows) : el("p", { className: "quiet" }, "None yet. One that is sent by DICOM appears here.")],
    action: day.scene && onward("Go to the match", "match"),
  };
}

function matchStep() {
  const found = day.scene.registration;
  return {
    body: [el("p", null, "Press C to switch between today and the planning CT. The bones should stay still."), findingsOf(found),
      facts([["Couch shift, before any edit", shiftInWords(found.couch_shift_mm)]]), el("p", null, found.density_sources),
      el("h2", null, "Volumes, against planning"), facts(volumeFacts(found.volume_ratios)), el("h2", null, "Registration"), facts(registrationFacts(found))],
    action: onward("The match is right", "contours"),
  };
}

function contoursStep() {
  const result = day.preview?.result, foreign = day.stored && !day.stored.from_page && day.revision > 0 && day.stored.result.edit_revision === day.revision;
  return {
    body: [el("p", { className: "quiet" }, "Check every slice (wheel or ↑ ↓), and mend what is wrong. Shift and an arrow move the organ. Each stroke is saved."),
      foreign && el("p", { className: "warning" }, `${summary().caller} has made a plan on other contours than these. `,
        el("button", { onclick: () => day.editor.replace(organsFrom(day.stored.drawn)) }, "Take theirs")),
      el("p", { id: "planning", role: "status", className: day.trouble ? "error" : "quiet" }, day.trouble || (day.fresh ? "The plan is up to date." : "Planning…")),
      result && el("div", { id: "preview", className: day.fresh ? "" : "stale" }, reviewsOf(result).map(findingLine), verdict(result), el("h2", null, "Volumes, against planning"), facts(volumeFacts(result.volume_ratios)), goalsOf(result)),
      labelled("Take the organs from an RTSTRUCT", el("input", { type: "file", id: "rtstruct", onchange: ({ target }) => attempt("Reading…", async () => {
        day.editor.replace(new Map([...day.editor.edits, ...organsFrom(await api("contours", HERE, bundle({}, [...target.files])))]));
      }) }))],
    action: el("button", { className: "primary", id: "next", onclick: () => attempt("Planning and checking…", acceptContours) }, "The contours are right"),
  };
}

function plansStep() {
  const { result } = day.stored;
  return {
    body: [verdict(result), planChoice(), dvhChart(result.dvhs, result.scheduled.dvhs, result.goals), el("p", { className: "quiet" }, "Solid: adapted. Dashed: scheduled."), goalsOf(result)],
    action: onward(`Go on with the ${chosenPlan()} plan`, "checks"),
  };
}

function checksStep() {
  const { result } = day.stored, plan = chosenPlan(), verified = result.verifications.find((each) => each.plan === plan), picture = el("div");
  if (verified) {
    fetch(`/api/difference?${new URLSearchParams({ ...ofResult(), plan })}`).then((answer) => answer.blob()).then(
      (blob) => picture.append(el("img", { src: URL.createObjectURL(blob), alt: "Monte Carlo less our dose", style: "width:100%" })));
  }
  const verify = () => attempt("Monte Carlo is running…", () => api("verify", ofResult(), bundle({ plan })).then(() => goTo("checks")));
  return {
    body: [findingsOf(result), facts([...planFacts(result), depthFact(result)]), el("p", null, result.density_sources), el("h2", null, "An independent dose"),
      verified ? [verificationLine(verified), picture] : el("button", { id: "verify", onclick: verify }, `Recompute the ${plan} plan by Monte Carlo`),
      el("p", null, link("/report", ofResult(), "The whole report", { target: "_blank" }))],
    action: onward("Go to approval", "approve"),
  };
}

function approveStep() {
  const { result } = day.stored, plan = chosenPlan(), score = plan === "scheduled" ? result.scheduled : result;
  const missed = score.goals.filter((goal) => !goal.met && !goal.acceptable), doubts = reviewsOf(result).length + missed.length;
  const approve = () => attempt("Approving…", async () => {
    await api("approve", ofResult(), bundle({ plan, acknowledge: seen.checked, findings_seen: result.findings.length }));
    await goTo("send");
  });
  const button = el("button", { className: "primary", id: "approve", disabled: doubts > 0 || !DATA.may_approve, onclick: approve }, `Approve the ${plan} plan`);
  const seen = el("input", { type: "checkbox", id: "acknowledge", oninput() { button.disabled = !seen.checked || !DATA.may_approve; } });
  return {
    body: [verdict(result), planChoice(), facts([["Patient", personName(result.patient_name)], ["Result", result.fraction], ["MU", fixed(score.monitor_units)]]),
      reviewsOf(result).map(findingLine), missed.map((goal) => el("p", { className: "warning" }, `The ${plan} plan misses ${goal.structure} ${goal.goal}: `, goalValue(goal))),
      doubts > 0 && el("label", { className: "choice" }, seen, "I have looked at each of these, and accept it."),
      el("p", { className: "quiet" }, DATA.may_approve ? "The approval is of this exact plan. It lapses if a contour, a plan or a finding changes." : "Approving needs the approving role.")],
    action: summary().approved === plan ? onward("Approved. Go to sending", "send") : button,
  };
}

function sendStep() {
  const { approved, sent } = summary(), { result } = day.stored;
  const send = () => attempt("Sending…", () => api("send", ofResult(), bundle({})).then(() => goTo("record")));
  return {
    body: [el("p", null, `The ${approved} plan is approved.${sent ? " A plan of this result has been sent." : ""}`),
      el("div", { className: "verdict" }, el("b", null, "Couch shift. "), `${shiftInWords(result.couch_shift_mm)}.`),
      !DATA.destination && el("p", { className: "note" }, "This server has no DICOM destination. Download the plan, and import it."),
      el("p", null, link("/download", { ...ofResult(), plan: approved }, `Download the ${approved} plan`))],
    action: DATA.destination ? el("button", { className: "primary", id: "send", onclick: send }, `Send the ${approved} plan to ${DATA.destination}`) : onward("Go to the record", "record"),
  };
}

function recordStep() {
  const own = day.details.fractions.filter((each) => each.day === summary().day), given = own.find((each) => each.delivered), changed = () => goTo("record");
  const events = day.details.events.filter((event) => own.some((each) => each.fraction === event.fraction)), sent = events.findLast((event) => event.kind === "sent");
  const { fraction, plan } = sent ?? { fraction: summary().fraction, plan: chosenPlan() };  // what the machine has, even if the contours were edited since
  return {
    body: [day.details.findings.map(findingLine), !given && !sent && summary().approved !== plan && el("p", { className: "warning" }, `The ${plan} plan has not been approved here.`),
      given ? el("div", { className: "verdict", id: "given" }, el("b", null, `The ${given.delivered} plan is recorded as given.`))
        : [el("div", { className: "verdict" }, el("b", null, "Couch shift. "), fraction === summary().fraction ? `${shiftInWords(day.stored.result.couch_shift_mm)}.` : `See result ${fraction}, which was sent.`),
          el("p", null, "Once the patient has been treated, record it. Only recorded days count in the course."),
          deliveryForm(`Record the ${plan} plan as given`, fraction, () => plan, changed)], historyTable(events, changed)],
    action: link("/", { case: CASE }, "The course"),
  };
}

const STEPS = new Map([["image", ["Image", imageStep]], ["match", ["Match", matchStep]], ["contours", ["Contours", contoursStep]], ["plans", ["Plans", plansStep]],
  ["checks", ["Checks", checksStep]], ["approve", ["Approve", approveStep]], ["send", ["Send", sendStep]], ["record", ["Record", recordStep]]]);
