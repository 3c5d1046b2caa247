// The page at "/": the cases, or one case's course.

import { fill, MAIN, markReady, pageData } from "report/elements.js";
import { casesPage } from "web/cases.js";
import { Outcome } from "web/controls.js";
import { coursePage } from "web/course.js";

/** @import { BuiltIn } from "web/new-case.js" */

const caseId = new URLSearchParams(location.search).get("case");
const builtIn = /** @type {BuiltIn} */ (pageData());
const page = new Outcome();

/** @returns {Promise<void>} */
const load = () =>
  page.show("Loading…", () => (caseId === null ? casesPage(builtIn) : coursePage(caseId, builtIn, load)));

fill(MAIN, page.element);
await load();
markReady();
