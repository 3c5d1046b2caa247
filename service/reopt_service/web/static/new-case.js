// A new case from an upload: the files, then their roles, then the protocol.

import { address, controls, el, fill, labelled, quiet, section, select, warning } from "report/elements.js";
import { post } from "web/api.js";
import { filePicker, Outcome } from "web/controls.js";

/** @import { Inspection, ProtocolRole } from "web/api.js" */
/** @typedef {{ protocols: Record<string, string>, default: string }} BuiltInProtocols */

const TYPING_MS = 300;

/** @param {BuiltInProtocols} builtIn */
export function newCaseForm({ protocols, default: first }) {
  /** @type {{ files: File[], inspection: Inspection } | null} what is shown, and so what may be planned */
  let upload = null;
  /** @type {ProtocolRole[]} */
  let roles = [];
  let typing = 0;
  const [inspected, checked, planned] = [new Outcome("inspected"), new Outcome("checked"), new Outcome()];
  const matching = controls();
  const caseId = el("input", { id: "case-id", required: true, maxLength: 128 });
  const planButton = el("button", { id: "plan", disabled: true }, "Plan");
  const protocol = el(
    "textarea",
    { id: "protocol", rows: 14, spellcheck: false, ariaLabel: "Protocol" },
    protocols[first],
  );
  const template = select(Object.keys(protocols).map((name) => [name, name]));
  template.value = first;

  const chosenRoles = () =>
    Object.fromEntries(
      [...matching.querySelectorAll("select")].filter(({ value }) => value).map(({ name, value }) => [name, value]),
    );

  function showRoles() {
    const before = chosenRoles();
    const structures =
      upload?.inspection.structure_sets.flatMap((set) => set.structures ?? []).filter(({ cc }) => cc) ?? [];
    const options = structures.map(({ name, cc }) => [name, `${name} (${cc} cc)`]);
    fill(
      matching,
      structures.length > 0 &&
        roles.map(({ role, needed }) => {
          const fitting = structures.filter((each) => each.role === role);
          const choice = select([["", needed ? "choose…" : "derived"], ...options], { name: role, required: needed });
          choice.value = before[role] ?? (fitting.length === 1 && (needed || role === "body") ? fitting[0].name : "");
          return labelled(role, choice);
        }),
    );
  }

  const checkProtocol = () =>
    checked.show("Checking…", async (signal) => {
      const answer = await post("protocol", {}, { protocol_toml: protocol.value }, { signal });
      roles = answer.roles;
      showRoles();
      return quiet(answer.summary);
    });

  /** @param {File[]} files */
  const inspect = (files) =>
    inspected.show("Reading…", async (signal) => {
      upload = null;
      planButton.disabled = true;
      showRoles();
      const inspection = await post("inspect", {}, {}, { files, signal });
      await checkProtocol();
      signal.throwIfAborted();
      upload = { files, inspection };
      planButton.disabled = false;
      showRoles();
      return [
        inspection.series.map((each) =>
          el("p", null, `${each.modality} of patient ${each.patient_id ?? "?"}, ${each.slices} slices`),
        ),
        inspection.obstacles.filter((line) => !line.includes("`roles=")).map((line) => warning(line)),
      ];
    });

  const fields = el(
    "fieldset",
    null,
    controls(
      filePicker("A folder", { webkitdirectory: true }, inspect),
      filePicker("or files, or a zip", { id: "files" }, inspect),
    ),
    inspected.element,
    matching,
    controls(labelled("Start from", template)),
    protocol,
    checked.element,
    controls(labelled("Case id", caseId), planButton),
  );

  /** @param {SubmitEvent} event */
  async function plan(event) {
    event.preventDefault();
    if (!upload) return;
    const { files } = upload;
    const form = { case_id: caseId.value, protocol_toml: protocol.value, roles: chosenRoles() };
    fields.disabled = true;
    await planned.show("Planning…", async () => {
      await post("cases", {}, form, { files });
      location.href = address("/report", { case: form.case_id, result: 0 });
    });
    fields.disabled = false;
  }

  protocol.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(checkProtocol, TYPING_MS);
  };
  template.oninput = () => {
    protocol.value = protocols[template.value];
    checkProtocol();
  };
  return section("New case", el("form", { onsubmit: plan }, fields, planned.element));
}
