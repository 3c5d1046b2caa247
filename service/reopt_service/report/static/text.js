// Numbers, names and times as a person reads them.

/** @type {(value: number | null | undefined, digits?: number) => string} */
export const fixed = (value, digits = 1) => value?.toFixed(digits) ?? "none";

/** @param {number} ratio */
export const percent = (ratio) => `${fixed(100 * ratio, 0)}%`;

/** @type {(count: number, noun: string) => string} */
export const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** @param {string} dicomName */
export const personName = (dicomName) => dicomName.split("^").filter(Boolean).join(", ") || "No name";

const TIME = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "short" });

/** @param {string} timestamp */
export const dateAndTime = (timestamp) => TIME.format(new Date(timestamp));

/** @param {Date} time */
export const localDate = (time) =>
  new Date(time.getTime() - 60_000 * time.getTimezoneOffset()).toISOString().slice(0, 10);

/** @param {number} number of a result, which the contract calls `fraction` */
export const resultName = (number) => (number ? `Result ${number}` : "Reference plan");

const DIRECTIONS = [
  ["to their right", "to their left"],
  ["to their front", "to their back"],
  ["towards their feet", "towards their head"],
];

/**
 * Said of the patient, which holds however they lie on the couch.
 * @param {number[] | null} shiftMm
 * @param {number[] | null} [rotationDeg]  of the couch
 */
export function couchShift(shiftMm, rotationDeg) {
  const angles = rotationDeg?.map((deg, axis) => `${["pitch", "roll", "yaw"][axis]} ${fixed(deg)}°`);
  const turn = angles ? `. Couch rotation: ${angles.join(", ")}` : "";
  if (!shiftMm) return `Unknown: the image does not say where the isocentre was${turn}`;
  const moves = shiftMm.flatMap((mm, axis) =>
    Math.abs(mm) < 0.05 ? [] : `${fixed(Math.abs(mm))} mm ${DIRECTIONS[axis][mm > 0 ? 1 : 0]}`,
  );
  return (moves.length ? `Move the patient ${moves.join(", ")}` : "None") + turn;
}

/** @type {Record<string, string | undefined>} the page's names for the library's arguments */
const FIELDS = { series: "Image", structure_set: "Contours", roles: "Roles", beams_from: "Beams", machine: "Machine" };

/** @param {string} message  of the server, which names arguments in backticks */
export const inPlainWords = (message) =>
  message
    .replace(/(with|give|as) `(\w+)[^`]*`(, by its UID)?/g, (whole, verb, name) =>
      FIELDS[name] ? `${verb === "give" ? "choose it " : ""}under “${FIELDS[name]}”` : whole,
    )
    .replace(/`(\w+)`/g, (_, name) => name.replaceAll("_", " "));
