// A new case from an upload: the files, then their roles, then the protocol.
"use strict";

function newCaseForm() {
  let files = [], structures = [], roles = [], typing;
  const found = el("div"), matching = el("div", { className: "controls" }), checked = el("div", { id: "checked" }), outcome = el("div");
  const id = el("input", { id: "case-id", required: true, maxLength: 128 });
  const text = el("textarea", { id: "protocol", rows: 14, spellcheck: false, value: DATA.protocols[DATA.default], "aria-label": "Protocol",
    oninput() { clearTimeout(typing); typing = setTimeout(check, 300); } });
  const builtIn = select(Object.keys(DATA.protocols).map((name) => [name, name]), { oninput() { text.value = DATA.protocols[builtIn.value]; check(); } });
  builtIn.value = DATA.default;

  const chosen = () => Object.fromEntries([...matching.querySelectorAll("select")].filter((s) => s.value).map((s) => [s.name, s.value]));
  function match() {
    const before = chosen();
    matching.replaceChildren(...(structures.length ? roles : []).map(({ role, needed }) => {
      const fitting = structures.filter((each) => each.role === role);
      const choice = select([["", needed ? "choose…" : "derived"], ...structures.map((each) => [each.name, `${each.name} (${each.cc} cc)`])], { name: role, required: needed });
      choice.value = before[role] ?? (fitting.length === 1 && (needed || role === "body") ? fitting[0].name : "");
      return labelled(role, choice);
    }));
  }
  const check = () => into(checked, "Checking…", async () => {
    const answer = await api("protocol", {}, bundle({ protocol_toml: text.value }));
    roles = answer.roles;
    match();
    return el("p", { className: "quiet" }, answer.summary);
  });
  const picker = (properties) => el("input", { type: "file", multiple: true, ...properties, onchange(event) {
    files = [...event.target.files];
    into(found, "Reading…", async () => {
      const answer = await api("inspect", {}, bundle({}, files));
      structures = answer.structure_sets.flatMap((set) => set.structures ?? []).filter((each) => each.cc);
      matching.replaceChildren();
      await check();
      return [answer.series.map((s) => el("p", null, `${s.modality} of patient ${s.patient_id ?? "?"}, ${s.slices} slices`)),
        answer.obstacles.filter((line) => !line.includes("`roles=")).map((line) => el("p", { className: "warning" }, line))];
    });
  } });

  const form = el("form", { onsubmit(event) {
    event.preventDefault();
    into(outcome, "Planning…", async () => {
      await api("cases", {}, bundle({ case_id: id.value, protocol_toml: text.value, roles: chosen() }, files));
      location.href = `/report?${new URLSearchParams({ case: id.value, fraction: 0 })}`;
    });
  } },
  el("div", { className: "controls" }, labelled("A folder", picker({ webkitdirectory: true })), labelled("or files, or a zip", picker({ id: "files" }))),
  found, matching, el("div", { className: "controls" }, labelled("Start from", builtIn)), text, checked,
  el("div", { className: "controls" }, labelled("Case id", id), el("button", { id: "plan" }, "Plan")), outcome);
  return section("New case", form);
}
