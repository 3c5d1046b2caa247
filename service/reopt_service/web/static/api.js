// Calls to the server. "contract" is the service's own messages, whose `fraction` is the number of a result.

import { address } from "report/elements.js";

/** @import { CaseDetails, CasePage, Course, Event, PositionCheck, Registration, Result, Verification } from "contract" */
/** @import { Query } from "report/elements.js" */
/** @import { PackedVolume } from "report/volumes.js" */
/** @import { ContourData } from "web/contours.js" */

/**
 * @typedef {object} ImageAnswer
 * @property {Registration} registration
 * @property {Record<string, PackedVolume>} volumes  `image`, and `planning` matched to it
 * @property {number[]} slices_mm
 * @property {string} target
 * @property {number[]} centre_mm
 * @property {ContourData} carried
 * @property {ContourData} body
 * @property {ContourData} planned
 * @property {number} revision
 * @property {ContourData} edits
 *
 * @typedef {object} ResultAnswer
 * @property {Result} result
 * @property {Record<string, PackedVolume>} doses  by plan
 * @property {ContourData} drawn  those that differ from the carried ones. A preview has none: the page sent them
 * @property {ContourData} grown  by margins
 * @property {boolean} [from_page]
 *
 * @typedef {{ role: string, needed: boolean }} ProtocolRole
 *
 * @typedef {{ name: string, role?: string, cc?: number }} InspectedStructure
 *
 * @typedef {object} Inspection
 * @property {{ modality: string, uid: string, description: string, patient_id?: string, slices: number }[]} series
 * @property {{ file: string, may_be_image: boolean }[]} volumes
 * @property {{ file: string, drawn_on?: string, structures?: InspectedStructure[] }[]} structure_sets
 * @property {{ file: string, label?: string }[]} plans
 * @property {string[]} obstacles
 *
 * @typedef {object} ParetoSet
 * @property {string[]} organs
 * @property {string} measure
 * @property {number[][]} values_gy  by plan, then organ
 * @property {number[]} shares
 * @property {Record<string, number>} now_gy
 * @property {Record<string, number>} reference_gy
 *
 * @typedef {object} Gets
 * @property {CasePage} cases
 * @property {CaseDetails} case
 * @property {Course} course
 * @property {ImageAnswer} image
 * @property {{ revision: number, caller: string, contours: ContourData }} edit
 * @property {ResultAnswer} result
 * @property {ParetoSet | { organs?: undefined }} pareto
 * @property {{ stage: string, seconds: number, has_ended: boolean, error: string }} job
 *
 * @typedef {object} Posts
 * @property {Inspection} inspect
 * @property {{ roles: ProtocolRole[], summary: string }} protocol
 * @property {Result} cases
 * @property {ParetoSet} pareto
 * @property {ParetoSet} navigate
 * @property {Result} reference
 * @property {Result} replan
 * @property {PositionCheck} position
 * @property {Registration} image
 * @property {ContourData} contours
 * @property {{ revision: number }} edit
 * @property {ResultAnswer} preview
 * @property {{ fraction: number }} result
 * @property {Verification} verify
 * @property {Event} approve
 * @property {Event} send
 * @property {{ delivered: number }} deliver
 * @property {{ delivered: number }} withdraw
 * @property {object} delete
 * @property {object} cancel
 */

/** The server answered, and said no. */
export class Refusal extends Error {
  /**
   * @param {{ error: string, option?: string, choices?: Record<string, string> }} answer  perhaps with what to choose from
   * @param {number} status
   */
  constructor({ error, option = "", choices = {} }, status) {
    super(error);
    this.option = option;
    this.choices = choices;
    this.status = status;
  }
}

/** @type {(cause: unknown) => never} */
function unanswered(cause) {
  throw new Error("The server does not answer.", { cause });
}

/** @param {File} file */
export const nameOf = (file) => file.webkitRelativePath || file.name;

/**
 * A browser cannot read a file that has changed since it was chosen, and reports that as a fault of the network.
 * @param {File} file
 */
const requireReadable = (file) =>
  file
    .slice(0, 1)
    .arrayBuffer()
    .catch(() => {
      throw new Refusal({ error: `${nameOf(file)} has changed or moved since it was chosen. Choose it again.` }, 400);
    });

/** @type {(route: string, query: Query, options?: RequestInit) => Promise<Response>} */
export async function request(route, query, options) {
  // From the origin, for an address with a password in it is no base for a fetch.
  const response = await fetch(address(`${location.origin}/api/${route}`, query), options).catch(unanswered);
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({ error: `The server answered with status ${response.status}.` }));
  throw new Refusal(answer, response.status);
}

/**
 * One line of JSON, and then the files that it lists.
 * @type {(form: object, files?: File[]) => RequestInit}
 */
function posting(form, files = []) {
  const listed = files.map((file) => ({ name: nameOf(file), size: file.size }));
  const body = new Blob([`${JSON.stringify({ ...form, files: listed })}\n`, ...files]);
  return { method: "POST", headers: { "X-Reopt": "1" }, body };
}

/**
 * @template {keyof Gets} Route
 * @param {Route} route
 * @param {Query} query
 * @returns {Promise<Gets[Route]>}
 */
export async function get(route, query) {
  return (await request(route, query)).json().catch(unanswered);
}

/**
 * @template {keyof Posts} Route
 * @param {Route} route
 * @param {Query} query
 * @param {object} form
 * @param {{ files?: File[], signal?: AbortSignal }} options
 * @returns {Promise<Posts[Route]>}
 */
export async function post(route, query, form = {}, { files = [], signal } = {}) {
  const response = await request(route, query, { ...posting(form, files), signal }).catch(async (error) => {
    if (!(error instanceof Refusal)) await Promise.all(files.map(requireReadable));
    throw error;
  });
  return response.json().catch(unanswered);
}

/**
 * Saves the plan's files, if the gate lets them leave.
 * @type {(query: Query, form: object) => Promise<void>}
 */
export async function download(query, form) {
  const response = await request("download", query, posting(form));
  const name = response.headers.get("Content-Disposition")?.split('"')[1];
  const href = URL.createObjectURL(await response.blob().catch(unanswered));
  Object.assign(document.createElement("a"), { href, download: name }).click();
}
