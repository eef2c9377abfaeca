// The outline of a head, seen from above with the nose up. Its centre is (x, 0), its radius 1.

import { MUTED, polylines } from "./plot.js";

const ARC_SEGMENTS = 48;
// The mask reaches a little past the square of a scalp map, to cover its edge.
const MASK_HALF_WIDTH = 1.06;

/** Without electrode positions it is a dotted ring, which suggests no place on the scalp. */
export function headOutline(x, hasPositions) {
  const circle = arc(x, 1, 1);
  if (!hasPositions) return polylines([circle], MUTED, 1, { dash: "dot" });
  const nose = [[x - 0.13, 0.99], [x, 1.14], [x + 0.13, 0.99]];
  const rightEar = arc(x + 0.99, 0.08, 0.18, -0.5, 0.5);
  const leftEar = arc(x - 0.99, 0.08, 0.18, 0.5, 1.5);
  return polylines([circle, nose, rightEar, leftEar], MUTED, 1.5);
}

/** Returns a white shape that covers the corners of a square scalp map, outside the head. */
export function headMask(x) {
  const unitSquare = [[1, 0], [1, -1], [-1, -1], [-1, 1], [1, 1], [1, 0]];
  const square = unitSquare.map(([dx, dy]) => [x + MASK_HALF_WIDTH * dx, MASK_HALF_WIDTH * dy]);
  const circleThenSquare = [...arc(x, 1, 1), ...square];
  return polylines([circleThenSquare], "white", 0, { fill: "toself", fillcolor: "white" });
}

/** Returns the points of an elliptic arc about (x, 0). The angles are in multiples of pi. */
function arc(x, radiusX, radiusY, fromAngle = 0, toAngle = 2) {
  const points = [];
  for (let segment = 0; segment <= ARC_SEGMENTS; segment++) {
    const angle = Math.PI * (fromAngle + ((toAngle - fromAngle) * segment) / ARC_SEGMENTS);
    points.push([x + radiusX * Math.cos(angle), radiusY * Math.sin(angle)]);
  }
  return points;
}
