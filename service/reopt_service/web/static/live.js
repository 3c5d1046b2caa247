// The review page: the cases, and one case's course.
"use strict";

const marked = (text, good) => el("span", { className: good ? "" : "missed" }, text);

async function caseList() {
  const cases = [];
  for (let token = "", more = true; more; more = Boolean(token)) {
    const page = await api("cases", { page_token: token });
    cases.push(...page.cases);
    token = page.next_page_token;
  }
  const rows = cases.map((c) => [link("/", { case: c.case_id }, c.case_id), c.patient_id, c.protocol, marked(c.status, c.status === "met"), dateOf(c.created_at), link("/day", { case: c.case_id }, "Treat a day")]);
  return [el("h1", null, "Cases"),
    el("section", null, rows.length ? table(["Case", "Patient", "Protocol", "Reference plan", "Made", ""], rows) : "There is no case yet."),
    newCaseForm(), comparison()];
}

// Of the tries on one image, a day is shown by the one that was given, or else by the last.
function daysOf(fractions) {
  const groups = [...Map.groupBy(fractions, (each) => each.day).values()];
  return groups.map((tries) => ({ ...(tries.find((each) => each.delivered) ?? tries.at(-1)), tries }));
}

function trends([reference, ...days]) {
  const holder = el("div"), x = days.map((day) => day.day);
  function draw(index) {
    const goal = reference.goals[index], limit = parseFloat(goal.goal.split(/[<>]=?/)[1]);
    const series = (key, name, colour) => ({ name, colour, x, y: days.map((day) => day[key][index].value), mark: "dot" });
    fill(holder, chart("Trend", [series("scheduled_goals", "scheduled", "#e69f00"), series("goals", "adapted", "#0072b2"),
      { name: "goal", colour: "#000", x: [0, days.length + 1], y: [limit, limit], dash: "2 3", width: 1 }], "Day", goal.unit));
  }
  const choice = select(reference.goals.map((goal, index) => [index, `${goal.structure} ${goal.goal}`]), { oninput: () => draw(choice.value) });
  draw(0);
  return section("Trend", labelled("Goal", choice), holder);
}

function dayRow(day) {
  const query = { case: CASE, fraction: day.fraction }, others = day.tries.filter((each) => each.fraction !== day.fraction);
  const state = day.delivered && day.day ? `${day.delivered} plan given` : day.sent ? "sent" : day.approved ? `${day.approved} plan approved` : "";
  return [day.registration_id ? link("/day", { case: CASE, image: day.registration_id }, `Day ${day.day}`) : day.day ? `Day ${day.day}` : "",
    el("div", null, link("/report", query, day.fraction ? `Fraction ${day.fraction}` : "Reference plan"), others.length > 0 && el("details", null,
      el("summary", null, `${others.length} more on this image`), others.map(({ fraction }) => [link("/report", { case: CASE, fraction }, String(fraction)), " "]))),
    dateOf(day.created_at), marked(day.status, day.status === "met"), marked(day.recommended ?? "", day.recommended !== "neither"), state,
    fixed(day.monitor_units), marked(day.reviews || "", !day.reviews), link("/download", query, "DICOM")];
}

async function accumulatedDose() {
  const course = await api("course", { case: CASE });
  return [el("p", { className: "quiet" }, `${course.fractions_delivered} of ${course.fractions_planned} fractions, summed on the planning anatomy. `
    + "“So far” is as if all fractions were like those given. “Heading for” gives the rest as planned."), course.findings.map(findingLine),
  el("div", { className: "pair" }, el("div", null, goalTable({ "So far": course.goals_so_far, "Heading for": course.goals_projected }, "course-goals")),
    el("div", null, dvhChart(course.dvhs, course.eqd2_dvhs, [], "EQD2"), el("p", { className: "quiet" }, "The dose given. Dashed: its equivalent in 2 Gy fractions.")))];
}

async function coursePage() {
  const { summary, fractions, events, findings, patient_name: name } = await api("case", { case: CASE }), days = daysOf(fractions), accumulated = el("div");
  const changed = () => into(MAIN, "Loading…", coursePage);
  if (events.some((event) => event.kind === "delivered" && event.stands)) into(accumulated, "Summing…", accumulatedDose);
  else accumulated.append("No delivery has been recorded yet.");
  return [el("h1", null, `${personName(name)} · ${CASE}`), el("p", { className: "quiet" }, `Patient ${summary.patient_id} · ${summary.protocol} · `, el("a", { href: "/" }, "All cases")),
    el("div", { className: "controls" }, link("/day", { case: CASE }, "Treat a day", { className: "button primary" })), findings.map(findingLine),
    el("section", null, table(["Day", "Result", "Made", "Status", "Recommended", "State", "MU", "To review", ""], days.map(dayRow), { id: "days" })),
    section("Accumulated dose", accumulated),
    el("div", { className: "pair" }, section("History", historyTable(events, changed), deliveryForm("Record a day without adaptation", 0, () => "scheduled", changed)),
      days.length > 1 && trends(days), tradeOff(CASE, fractions.length > 1))];
}

// Replays and studies run offline, so their files are opened here in the browser.
function comparison() {
  const shown = el("div", { className: "pair" });
  const cell = (value) => (typeof value === "number" && !Number.isInteger(value) ? fixed(value, 2) : String(value ?? ""));
  const input = el("input", { type: "file", multiple: true, accept: ".json", id: "results", onchange: () => into(shown, "Reading…", () =>
    Promise.all([...input.files].map(async (file) => {
      const { summary } = JSON.parse(await file.text());
      if (!Array.isArray(summary) || !summary.length) throw new Error(`${file.name} is not the result of a replay or a study.`);
      const rows = [...new Set(summary.flatMap(Object.keys))].map((key) => [key.replaceAll("_", " "), ...summary.map((each) => cell(each[key]))]);
      return section(file.name, table(rows[0], rows.slice(1)));
    }))) });
  return section("Replays and studies, side by side", labelled("Open their JSON files", input), shown);
}

into(MAIN, "Loading…", () => (CASE === null ? caseList() : coursePage())).then(() => { document.body.dataset.ready = "yes"; });
