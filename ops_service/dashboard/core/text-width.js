// How wide a label will be in a drawing.

const pen = /** @type {CanvasRenderingContext2D} */ (
  document.createElement("canvas").getContext("2d")
);

/** @param {string} text */
export function widthOf(text) {
  if (pen.font.startsWith("10px")) pen.font = `12px ${getComputedStyle(document.body).fontFamily}`;
  return pen.measureText(text).width;
}

/**
 * Its middle is left out if need be, since ids often differ only at their end.
 * @param {string} text
 * @param {number} most
 */
export function shortened(text, most) {
  let shown = text;
  for (let kept = text.length - 1; widthOf(shown) > most && kept > 1; kept--)
    shown = `${text.slice(0, kept >> 1)}…${text.slice(-((kept + 1) >> 1))}`;
  return shown;
}
