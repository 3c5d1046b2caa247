// The list of cases, with what needs no case: a new one, and the results of replays and studies.

import { alertLine, el, link, section, table } from "report/elements.js";
import { marked } from "report/figures.js";
import { dateAndTime, fixed } from "report/text.js";
import { get } from "web/api.js";
import { filePicker, Outcome } from "web/controls.js";
import { newCaseForm } from "web/new-case.js";

/** @import { BuiltInProtocols } from "web/new-case.js" */

async function allCases() {
  const cases = [];
  const warnings = [];
  let token = "";
  do {
    const page = await get("cases", { page_token: token });
    cases.push(...page.cases);
    warnings.push(...page.warnings);
    token = page.next_page_token;
  } while (token);
  return { cases, warnings: [...new Set(warnings)] };
}

/** @param {File} file of a replay or a study */
async function summaryTable(file) {
  const { summary } = JSON.parse(await file.text());
  if (!Array.isArray(summary) || !summary.length)
    throw new Error(`${file.name} is not the result of a replay or a study.`);
  /** @param {unknown} value */
  const cell = (value) =>
    typeof value === "number" && !Number.isInteger(value) ? fixed(value, 2) : String(value ?? "");
  const keys = [...new Set(summary.flatMap(Object.keys))];
  const [head, ...rows] = keys.map((key) => [key.replaceAll("_", " "), ...summary.map((each) => cell(each[key]))]);
  return section(file.name, table(head, rows));
}

/** Replays and studies run offline, so their files are opened here in the browser. */
function comparisonSection() {
  const tables = new Outcome();
  tables.element.className = "pair";
  const picker = filePicker("Open their JSON files", { accept: ".json", id: "results" }, (files) =>
    tables.show("Reading…", () => Promise.all(files.map(summaryTable))),
  );
  return section("Replays and studies, side by side", picker, tables.element);
}

/** @param {BuiltInProtocols} protocols */
export async function casesPage(protocols) {
  const { cases, warnings } = await allCases();
  const rows = cases.map(({ case_id, patient_id, protocol, status, created_at }) => [
    link("/", { case: case_id }, case_id),
    patient_id,
    protocol,
    marked(status, status !== "met"),
    dateAndTime(created_at),
    link("/day", { case: case_id }, "Treat a day"),
  ]);
  const headers = ["Case", "Patient", "Protocol", "Reference plan", "Made", ""];
  return [
    el("h1", null, "Cases"),
    warnings.map((text) => alertLine(text)),
    el("section", null, rows.length ? table(headers, rows) : "There is no case yet."),
    newCaseForm(protocols),
    comparisonSection(),
  ];
}
