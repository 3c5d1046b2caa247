// Why an address has no page.

import { alertLine, el, fill, link, MAIN, pageData } from "report/elements.js";

const { error } = /** @type {{ error: string }} */ (pageData());
const caseId = new URLSearchParams(location.search).get("case");

fill(
  MAIN,
  el("h1", null, "This cannot be shown"),
  alertLine(error),
  el("p", null, caseId && [link("/", { case: caseId }, "The course"), " · "], el("a", { href: "/" }, "All cases")),
);
