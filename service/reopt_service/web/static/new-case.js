// A new case from an upload: the files, then their roles, then the protocol and the machine.

import { address, controls, el, fill, labelled, quiet, section, select } from "report/elements.js";
import { post } from "web/api.js";
import { Outcome } from "web/controls.js";
import { Job } from "web/job.js";
import { Upload } from "web/upload.js";

/** @import { ProtocolRole } from "web/api.js" */
/** @typedef {{ protocols: Record<string, string>, default: string, machines: string[] }} BuiltIn */

const TYPING_MS = 300;
const DRAFT = "new case";

/**
 * @param {string[]} names of the built-in ones
 * @param {string} none  what holds without a choice
 */
export function machineChoice(names, none) {
  const list = select([["", none], ...names.map((name) => [name, name])], { name: "machine" });
  const file = el("input", { type: "file", id: "machine-file", accept: ".toml" });
  const own = el("option", { value: "" });
  let text = "";
  file.onchange = async () => {
    const [chosen] = file.files ?? [];
    if (!chosen) return;
    text = await chosen.text();
    file.value = "";
    list.append(Object.assign(own, { text: chosen.name }));
    own.selected = true;
  };
  return {
    element: [labelled("Machine", list), labelled("or its file", file)],
    chosen: () => ({ machine: list.value, machine_toml: own.selected ? text : "" }),
  };
}

/** @param {BuiltIn} builtIn */
export function newCaseForm({ protocols, default: first, machines }) {
  /** @type {ProtocolRole[]} */
  let roles = [];
  /** @type {Record<string, string>} what the person has chosen, by role */
  const picked = {};
  let typing = 0;
  const draft = JSON.parse(sessionStorage.getItem(DRAFT) ?? "{}");
  const [checked, refused] = [new Outcome("checked"), new Outcome("refused")];
  const matching = controls();
  const caseId = el("input", { id: "case-id", required: true, maxLength: 128, value: draft.caseId ?? "" });
  const planButton = el("button", { id: "plan", className: "primary", disabled: true }, "Plan");
  const protocol = el(
    "textarea",
    { id: "protocol", rows: 10, spellcheck: false, ariaLabel: "Protocol" },
    draft.protocol ?? protocols[first],
  );
  const template = select(
    Object.keys(protocols).map((name) => [name, name]),
    { name: "template" },
  );
  template.value = draft.template ?? first;
  const machine = machineChoice(machines, "the protocol's");
  const solver = select(
    [
      ["interior", "built-in"],
      ["highs", "HiGHS"],
    ],
    { name: "solver" },
  );
  const upload = new Upload(() => {
    planButton.disabled = !upload.inspection;
    refused.clear();
    showRoles();
    if (upload.inspection && !roles.length) checkProtocol();
  });

  function showRoles() {
    const { structures } = upload;
    const options = structures.map(({ name, cc }) => [name, `${name} (${cc} cc)`]);
    /** @param {ProtocolRole} wanted */
    function choiceOf({ role, needed }) {
      const fitting = structures.filter((each) => each.role === role || each.name.toLowerCase() === role);
      const choice = select([["", needed ? "choose…" : "derived"], ...options], { name: role, required: needed });
      const usual = fitting.length === 1 && (needed || role === "body") ? fitting[0].name : "";
      choice.value = picked[role] === "" || options.some(([name]) => name === picked[role]) ? picked[role] : usual;
      choice.oninput = () => Object.assign(picked, { [role]: choice.value });
      return labelled(role, choice);
    }
    fill(matching, structures.length > 0 && [el("b", null, "Roles"), roles.map(choiceOf)]);
  }

  const checkProtocol = () =>
    checked.show("Checking…", async (signal) => {
      const answer = await post("protocol", {}, { protocol_toml: protocol.value }, { signal });
      if (JSON.stringify(answer.roles) !== JSON.stringify(roles)) {
        roles = answer.roles;
        showRoles();
      }
      return quiet(answer.summary);
    });

  const fields = el(
    "fieldset",
    null,
    upload.element,
    matching,
    controls(labelled("Protocol", template), machine.element, labelled("Solver", solver)),
    protocol,
    checked.element,
    controls(labelled("Case id", caseId), planButton),
  );

  /** @type {Job<string>} */
  const job = new Job("new case", (id, error) => {
    if (error) {
      fields.disabled = false;
      return refused.fail(error);
    }
    sessionStorage.removeItem(DRAFT);
    location.href = address("/report", { case: id, result: 0 });
  });

  /** @param {SubmitEvent} event */
  function onsubmit(event) {
    event.preventDefault();
    if (!upload.inspection) return;
    const chosen = [...matching.querySelectorAll("select")].filter(({ value }) => value);
    const form = {
      case_id: caseId.value.trim(),
      protocol_toml: protocol.value,
      roles: Object.fromEntries(chosen.map(({ name, value }) => [name, value])),
      solver: solver.value,
      ...upload.choices,
      ...machine.chosen(),
    };
    fields.disabled = true;
    refused.clear();
    job.start(`Planning ${form.case_id}`, form.case_id, (query) => post("cases", query, form, { files: upload.files }));
  }

  function oninput() {
    refused.clear();
    const typed = { caseId: caseId.value, protocol: protocol.value, template: template.value };
    sessionStorage.setItem(DRAFT, JSON.stringify(typed));
  }

  protocol.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(checkProtocol, TYPING_MS);
  };
  template.oninput = () => {
    protocol.value = protocols[template.value];
    checkProtocol();
  };
  job.resume();
  fields.disabled = job.isRunning;
  return section("New case", el("form", { onsubmit, oninput }, fields, job.element, refused.element));
}
