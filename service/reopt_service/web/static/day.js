// A treatment day. The server holds all that matters, and the address says where we are, so a reload loses nothing.
"use strict";

const REST_MS = 100;  // after a stroke, before the plan is made again
const QUERY = new URLSearchParams(location.search), IMAGE = QUERY.get("image"), HERE = { case: CASE, image: IMAGE };
const day = {
  step: "image", choice: ["adapted", "scheduled"].find((plan) => plan === QUERY.get("plan")),
  details: null, scene: null, viewer: null, editor: null,
  revision: 0, saved: null,  // the edits that the server has
  stored: null,  // the last result on this image
  preview: null, previewed: null, fresh: false, trouble: "",  // the plan for the edits
};
const parts = { header: el("header"), nav: el("nav", { "aria-label": "Steps" }), left: el("section"), body: el("div", { className: "scroll" }), action: el("div"), said: el("div") };

const summary = () => day.details.fractions.findLast((each) => IMAGE && each.registration_id === IMAGE);
const organsFrom = (flat) => new Map(Object.entries(flat).map(([role, outlines]) => [role, organFrom(outlines, day.scene.slices_mm)]));
const isCurrent = () => Boolean(summary()) && summary().edit_revision === day.revision && day.editor.edits === day.saved;

async function unpacked(shown) {
  await Promise.all(Object.values(shown.doses).map(inflate));
  return { ...shown, grownOrgans: organsFrom(shown.grown), drawnOrgans: organsFrom(shown.drawn) };
}

// From the step "plans" on, the image shows the contours of the stored result, whoever drew them.
function layers() {
  const { scene, editor, preview, stored } = day, editing = ["image", "match", "contours"].includes(day.step) || !stored, shown = editing ? preview : stored;
  const own = editing ? [...(preview?.grownOrgans ?? []), ...(editor?.edits ?? [])] : [...stored.drawnOrgans, ...stored.grownOrgans];
  return { organs: new Map([...scene.organs, ...own]), dotted: scene.plannedOrgans, active: day.step === "contours" && editor.role, prescription: shown?.result.prescription_gy,
    dose: editing ? day.step === "contours" && preview?.doses.adapted : stored.doses[chosenPlan()] };
}

let saving = Promise.resolve(), resting, planning;

// One save at a time, each from the revision that the last one gave.
function save() {
  saving = saving.catch(() => {}).then(async () => {
    const { edits } = day.editor;
    if (edits === day.saved) return;
    const contours = Object.fromEntries([...edits].map(([role, organ]) => [role, flatFrom(organ, day.scene.slices_mm)]));
    day.revision = (await api("edit", HERE, bundle({ contours, revision: day.revision }))).revision;
    day.saved = edits;
  });
  return saving;
}

function stopPlanning() {
  clearTimeout(resting);
  planning?.abort();
}

function planAgain(delay = REST_MS) {
  const { edits } = day.editor;
  stopPlanning();
  Object.assign(day, { fresh: edits === day.previewed && edits === day.saved, trouble: "" });
  const { signal } = (planning = new AbortController()), saved = save();
  saved.catch(() => {});
  render();
  if (day.fresh) return;
  resting = setTimeout(async () => {
    try {
      await saved;
      const preview = await unpacked(await api("preview", HERE, bundle({ revision: day.revision }), signal));
      if (!signal.aborted) Object.assign(day, { preview, previewed: edits, fresh: true });
    } catch (error) {
      if (!signal.aborted) day.trouble = error.message;
    }
    if (!signal.aborted) render();
  }, delay);
}

async function acceptContours() {
  stopPlanning();
  await save();
  await refresh();
  if (!isCurrent() || !(day.stored.from_page || (day.previewed === day.saved && day.preview === day.stored))) {
    if (!day.revision && day.saved.size) day.saved = null;  // contours that came with the image are not yet among the edits
    await save();
    await api("result", HERE, bundle({ revision: day.revision }));
  }
  day.choice = undefined;
  await goTo("plans");
}

async function refresh() {
  day.details = await api("case", { case: CASE });
  const fraction = summary()?.fraction, known = day.stored?.result.fraction;
  if (fraction) day.stored = Object.assign(fraction === known ? day.stored : {}, await unpacked(await api("result", { case: CASE, fraction })));
  return known !== undefined && fraction !== known;
}

function reachable(step) {
  if (["image", "match", "contours"].includes(step)) return step === "image" || Boolean(day.scene);
  if (!day.scene || !summary()) return false;
  const treated = day.details.fractions.some((each) => each.day === summary().day && (each.sent || each.delivered));
  return step === "record" ? treated || isCurrent() : isCurrent() && (step !== "send" || Boolean(summary().approved));
}

async function goTo(step) {
  const from = day.step, replaced = (await refresh()) && from !== "contours";
  const revision = day.details.images.find((each) => each.registration_id === IMAGE)?.edit_revision;
  await saving.catch(() => {});
  if (revision > day.revision) throw new Error("Somebody has edited these contours meanwhile. Load the page again to see them.");
  day.step = replaced ? "contours" : [step, "approve", "contours", "image"].find(reachable);
  if (day.step === "match" || from === "match") day.viewer?.set(day.step === "match" ? { fieldMm: 380, planned: true } : { fieldMm: 170, planned: false, blend: 0 });
  if (day.step === "contours") planAgain(0);
  else render();
  parts.body.scrollTop = 0;
  if (replaced) throw new Error(`${summary().caller} has made a newer plan on this image. Look at it from here on.`);
}

// The page is dead to clicks meanwhile, so nothing is done twice.
async function attempt(waiting, work) {
  MAIN.inert = true;
  await into(parts.said, waiting, () => work().then(() => null));
  MAIN.inert = false;
}

function render() {
  const { details, step } = day, names = [...STEPS.keys()], image = details.images.find((each) => each.registration_id === IMAGE);
  const given = details.events.filter((event) => event.kind === "delivered" && event.stands).length;
  history.replaceState(null, "", `?${new URLSearchParams({ case: CASE, ...(IMAGE && { image: IMAGE, step }), ...(day.choice && { plan: day.choice }) })}`);
  fill(parts.header, el("h1", null, personName(details.patient_name)), el("span", null, `Patient ${details.summary.patient_id}`), image && el("b", null, imageName(image)),
    el("span", { className: "quiet" }, `${CASE} · ${details.summary.protocol} · ${plural(given, "fraction")} given · `, link("/", { case: CASE }, "The course")));
  fill(parts.nav, names.map((name, n) => el("button", { id: `step-${name}`, disabled: !reachable(name), "aria-current": name === step && "step",
    onclick: () => attempt("Loading…", () => goTo(name)) }, `${n + 1}. ${STEPS.get(name)[0]}`)));
  const { body, action } = STEPS.get(step)[1]();
  fill(parts.body, body);
  fill(parts.action, action);
  if (day.editor) day.editor.toolbar.hidden = step !== "contours";
  day.viewer?.redraw();
}

async function openImage() {
  const scene = (day.scene = await api("image", HERE));
  await Promise.all(Object.values(scene.volumes).map(inflate));
  Object.assign(scene, { organs: organsFrom({ ...scene.body, ...scene.carried }), plannedOrgans: organsFrom(scene.planned) });
  await refresh();
  // Contours that came with the image are where editing starts, and their plan is the first one shown.
  const sentAlong = day.stored && scene.revision === 0;
  Object.assign(day, { revision: scene.revision, saved: sentAlong ? day.stored.drawnOrgans : organsFrom(scene.edits) });
  if (sentAlong || (day.stored?.from_page && day.stored.result.edit_revision === scene.revision)) Object.assign(day, { preview: day.stored, previewed: day.saved });
  day.viewer = planeViewer(scene, layers);
  day.editor = contourEditor(scene, day.viewer, day.saved, { organOf: (role) => layers().organs.get(role), isEditing: () => day.step === "contours" && !MAIN.inert, began: stopPlanning, changed: planAgain });
  fill(parts.left, day.editor.toolbar, day.viewer.planes, day.viewer.controls);
  day.editor.show();
}

MAIN.className = "day";
document.title = `${CASE}: today`;
fill(MAIN, parts.header, parts.nav, el("div", { className: "bench" }, parts.left, el("section", null, parts.body, el("footer", null, parts.said, parts.action))));
addEventListener("beforeunload", (event) => { if (day.editor && day.editor.edits !== day.saved) event.preventDefault(); });
attempt("Loading…", async () => {
  if (IMAGE) await openImage();
  else fill(parts.left, el("p", { className: "quiet" }, "Today's image will be shown here."));
  await goTo(STEPS.has(QUERY.get("step")) ? QUERY.get("step") : IMAGE ? (summary()?.sent || summary()?.delivered ? "record" : "match") : "image");
}).then(() => { document.body.dataset.ready = "yes"; });

// An image that comes by DICOM appears without a reload.
if (!IMAGE) {
  setInterval(async () => {
    const details = await api("case", { case: CASE });
    if (MAIN.inert || details.images.length === day.details?.images.length) return;
    day.details = details;
    render();
  }, 4000);
}
