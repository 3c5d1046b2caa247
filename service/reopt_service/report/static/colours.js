// The colours of structures, isodoses and colour washes.

// After Okabe and Ito (2008), whose colours stay apart under the common colour blindnesses.
// Yellow is kept for isodoses.
const USUAL = {
  ptv: "#e8351e",
  ctv: "#ff8fd0",
  rectum: "#00a06a",
  bladder: "#3d9df0",
  body: "#777777",
  femur_left: "#9966e0",
  femur_right: "#b07a3c",
  rectal_wall: "#00573f",
  bladder_wall: "#124a96",
};
const SPARE = ["#e69f00", "#00a5b5", "#a3246c", "#7a8a00", "#5566aa", "#999999"];
const assigned = new Map(Object.entries(USUAL));

/** @param {string} structure */
export function colourOf(structure) {
  const colour = assigned.get(structure) ?? SPARE[(assigned.size - Object.keys(USUAL).length) % SPARE.length];
  assigned.set(structure, colour);
  return colour;
}

/** By % of the prescription. Isodoses are thin and pale, where contours are thick and saturated. */
export const ISODOSES = new Map([
  [30, "#b9b0ff"],
  [50, "#9ffcf0"],
  [80, "#d8ff8a"],
  [95, "#ffff66"],
  [105, "#ffffff"],
]);

/** @type {(...stops: number[][]) => (share: number) => number[]} maps 0..1 through evenly spaced RGB colours */
const colourMap =
  (...stops) =>
  (share) => {
    const place = Math.max(0, Math.min(0.9999, share)) * (stops.length - 1);
    const low = Math.floor(place);
    return stops[low].map((channel, c) => channel + (place - low) * (stops[low + 1][c] - channel));
  };

export const sequential = colourMap([68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]);
export const diverging = colourMap([0, 114, 255], [255, 255, 255], [255, 120, 0]);

/** @param {number[]} rgb */
export const css = (rgb) => `rgb(${rgb.map(Math.round)})`;
