// The page at "/day". Its address says where we are: the case, the image, the step and the plan.

import { fill, markReady, pageData, quiet } from "report/elements.js";
import { get } from "web/api.js";
import { Day } from "web/day.js";
import { DayPage } from "web/day-page.js";
import { Layout, STEP_NAMES } from "web/layout.js";
import { imageStep } from "web/planning-steps.js";

/** @import { Settings } from "web/day-page.js" */

const POLL_MS = 4000;

const query = new URLSearchParams(location.search);
const caseId = query.get("case") ?? "";
const layout = new Layout();

/** An image that comes by DICOM appears without a reload. */
async function awaitImage() {
  let images = -1;
  async function look() {
    const details = await get("case", { case: caseId });
    if (details.images.length === images) return;
    images = details.images.length;
    layout.showPatient(details);
    layout.showStep("image", imageStep(details, layout));
  }
  fill(layout.left, quiet("Today's image will be shown here."));
  await look();
  setInterval(() => layout.isBusy || look().catch(() => "the next look may succeed"), POLL_MS);
}

/** @param {string} image */
async function openDay(image) {
  const day = await Day.open({ case: caseId, image });
  const plan = query.get("plan");
  if (plan === "adapted" || plan === "scheduled") day.choice = plan;
  const page = new DayPage(day, layout, /** @type {Settings} */ (pageData()));
  Object.assign(window, { dayPage: page }); // for a scripted browser, which must know where a millimetre is
  const isTreated = day.events.some((event) => event.plan_left || event.kind === "delivered");
  page.job.resume();
  return page.show(STEP_NAMES.find((step) => step === query.get("step")) ?? (isTreated ? "record" : "match"));
}

const image = query.get("image");
await layout.attempt("Loading…", () => (image ? openDay(image) : awaitImage()));
markReady();
