// The review page: the cases, and one case's course.
"use strict";

async function api(path, query, body) {
  const options = body ? { method: "POST", body, headers: { "X-Reopt": "1" } } : {};
  const answer = await (await fetch(`${location.origin}/api/${path}?${new URLSearchParams(query)}`, options)).json();
  if (answer.error) throw new Error(answer.error);
  return answer;
}

// Shows what some work gives, or why it failed.
async function into(node, waiting, work) {
  node.replaceChildren(el("p", { className: "quiet", role: "status" }, waiting));
  try {
    node.replaceChildren(...[await work()].flat(2).filter(Boolean));
    await drawCharts(node);
  } catch (error) {
    node.replaceChildren(el("p", { className: "error", role: "alert" }, error.message));
  }
}

const link = (path, query, text) => el("a", { href: `${path}?${new URLSearchParams(query)}` }, text);
const marked = (text, good) => el("span", { className: good ? "" : "missed" }, text);
const when = (stamp) => new Date(stamp).toLocaleString();

async function caseList() {
  const cases = [];
  for (let token = "", more = true; more; more = Boolean(token)) {
    const page = await api("cases", { page_token: token });
    cases.push(...page.cases);
    token = page.next_page_token;
  }
  const rows = cases.map((c) => [link("/", { case: c.case_id }, c.case_id), c.patient_id, c.protocol, marked(c.status, c.status === "met"), when(c.created_at)]);
  return [el("h1", null, "Cases"),
    el("section", null, rows.length ? table(["Case", "Patient", "Protocol", "Reference plan", "Made"], rows) : "There is no case yet."),
    newCaseForm(), comparison()];
}

function trends(fractions) {
  const days = fractions.slice(1), goals = fractions[0].goals, holder = el("div");
  const draw = (index) => into(holder, "", () => {
    const series = (key, name, color, symbol) => ({ x: days.map((day) => day.fraction), y: days.map((day) => day[key][index].value),
      name, mode: "lines+markers", marker: { color, symbol, size: 8 } });
    const limit = parseFloat(goals[index].goal.split(/[<>]=?/)[1]);
    return chart("Trend", [series("scheduled_goals", "scheduled", "#e69f00", "square"), series("goals", "adapted", "#0072b2", "circle"),
      { x: [0.5, days.length + 0.5], y: [limit, limit], name: "goal", mode: "lines", line: { color: "#000", dash: "dot", width: 1 } }],
    "Fraction", goals[index].unit);
  });
  const choice = select(goals.map((goal, index) => [index, `${goal.structure} ${goal.goal}`]), { oninput: () => draw(choice.value) });
  setTimeout(draw, 0, 0);
  return section("Trend", labelled("Goal", choice), holder);
}

async function coursePage(id) {
  const { summary, fractions } = await api("case", { case: id }), accumulated = el("div");
  const rows = fractions.map((f) => [link("/report", { case: id, fraction: f.fraction }, f.fraction ? `Fraction ${f.fraction}` : "Reference plan"),
    when(f.created_at), marked(f.status, f.status === "met"), marked(f.recommended ?? "", f.recommended !== "neither"), f.delivered ?? "",
    fixed(f.monitor_units), marked(f.reviews || "", !f.reviews), link("/download", { case: id, fraction: f.fraction }, "DICOM")]);
  setTimeout(into, 0, accumulated, "Summing…", async () => {
    if (!fractions.some((f) => f.delivered)) return "No delivery has been recorded yet.";
    const course = await api("course", { case: id });
    return [el("p", { className: "quiet" }, `${course.fractions_delivered} of ${course.fractions_planned} fractions, on the planning anatomy. Dashed: EQD2.`),
      course.warnings.map((text) => el("p", { className: "warning" }, text)), dvhChart(course.dvhs, course.eqd2_dvhs, [], "EQD2")];
  });
  return [el("h1", null, id), el("p", { className: "quiet" }, `Patient ${summary.patient_id} · ${summary.protocol} · `, el("a", { href: "/" }, "All cases")),
    el("section", null, table(["Result", "Made", "Status", "Recommended", "Delivered", "MU", "To review", ""], rows)),
    el("div", { className: "pair" }, fractions.length > 1 && trends(fractions), section("Accumulated dose", accumulated),
      tradeOff(id, fractions.length > 1))];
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

const CASE = new URLSearchParams(location.search).get("case");
into(MAIN, "Loading…", () => (CASE === null ? caseList() : coursePage(CASE))).then(() => { document.body.dataset.ready = "yes"; });
