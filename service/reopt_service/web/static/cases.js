// The list of cases, with what needs no case: a new one, and the results of replays and studies.

import { alertLine, controls, el, labelled, link, section, table } from "report/elements.js";
import { marked } from "report/figures.js";
import { dateAndTime, fixed, personName } from "report/text.js";
import { get } from "web/api.js";
import { filePicker, messageOf, Outcome, pager, refill } from "web/controls.js";
import { newCaseForm } from "web/new-case.js";

/** @import { CaseSummary } from "contract" */
/** @import { BuiltIn } from "web/new-case.js" */

const TYPING_MS = 200;
const HEADERS = ["Case", "Name", "Patient", "Protocol", "Reference plan", "Made", ""];

/** @param {CaseSummary} summary */
const caseRow = ({ case_id, patient_name, patient_id, protocol, status, created_at }) => [
  link("/", { case: case_id }, case_id),
  personName(patient_name),
  patient_id,
  protocol,
  marked(status, status !== "met"),
  dateAndTime(created_at),
  link("/day", { case: case_id }, "Treat a day"),
];

async function caseList() {
  const search = el("input", { type: "search", id: "search", placeholder: "Name, patient or case" });
  const list = el("div", { id: "cases" });
  let [typing, asked] = [0, 0];
  /** @param {string[]} tokens  of the pages up to the one to show */
  async function show(tokens) {
    const number = ++asked;
    const content = await get("cases", { search: search.value, page_token: tokens[tokens.length - 1] }).then(
      ({ cases, warnings, next_page_token: next }) => [
        warnings.map((text) => alertLine(text)),
        cases.length ? table(HEADERS, cases.map(caseRow)) : search.value ? "No case matches." : "There is no case yet.",
        pager(
          (by) => show(by > 0 ? [...tokens, next] : tokens.slice(0, -1)),
          tokens.length < 2,
          !next,
          `Page ${tokens.length}`,
        ),
      ],
      (error) => alertLine(messageOf(error)),
    );
    if (number === asked) refill(list, content);
  }
  search.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(() => show([""]), TYPING_MS);
  };
  await show([""]);
  return el("section", null, controls(labelled("Search", search)), list);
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

/** @param {BuiltIn} builtIn */
export async function casesPage(builtIn) {
  return [el("h1", null, "Cases"), await caseList(), newCaseForm(builtIn), comparisonSection()];
}
