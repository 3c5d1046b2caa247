// Calls to the server.
"use strict";

const CASE = new URLSearchParams(location.search).get("case");

// One line of JSON, and then the files that it lists.
function bundle(settings, files = []) {
  const listed = files.map((file) => ({ name: file.webkitRelativePath || file.name, size: file.size }));
  return new Blob([`${JSON.stringify({ ...settings, files: listed })}\n`, ...files]);
}

async function api(path, query, body, signal) {
  const options = body ? { method: "POST", body, headers: { "X-Reopt": "1" }, signal } : {};
  const answer = await (await fetch(`${location.origin}/api/${path}?${new URLSearchParams(query)}`, options)).json();
  if (answer.error) throw new Error(answer.error);
  return answer;
}

const fill = (node, ...children) => node.replaceChildren(...children.flat(3).filter(Boolean));
const errorLine = (error) => el("p", { className: "error", role: "alert" }, error.message);
const link = (path, query, text, properties) => el("a", { href: `${path}?${new URLSearchParams(query)}`, ...properties }, text);

// Shows what some work gives, or why it failed.
async function into(node, waiting, work) {
  fill(node, el("p", { className: "quiet", role: "status" }, waiting));
  try {
    fill(node, await work());
  } catch (error) {
    fill(node, errorLine(error));
  }
}
