// Window and level. Both are held as fractions of a bright pixel of the series, since data come at any scale.

import { byId, onDrag, setText } from "./dom.js";

const BRIGHT_QUANTILE = 0.995;

const label = (value) => (value >= 100 && value < 1e5 ? value.toFixed(0) : value.toPrecision(3));

export class Contrast {
  #width = byId("width");
  #level = byId("level");
  #bright = 0;
  #pictures = new Map();
  #changed;

  constructor(changed) {
    this.#changed = changed;
    this.#width.oninput = this.#level.oninput = changed;
    this.#set(1, 0.5);
    const surface = byId("line");
    surface.oncontextmenu = (event) => event.preventDefault();
    onDrag(surface, (event, [x0, y0]) => {
      if (event.button === 0) return null;
      const [width, level] = [this.#width.valueAsNumber, this.#level.valueAsNumber];
      return ([x, y]) => this.#set(width + 2 * (x - x0), level + (y - y0));
    });
  }

  // The next frame will set the scale; the user's window is kept relative to it.
  forget() {
    this.#bright = 0;
  }

  reset() {
    this.forget();
    this.#set(1, 0.5);
  }

  // Takes the scale from this frame if there is none yet. It then stays, so that the movie never flickers.
  prepare(frame) {
    if (!this.#bright) {
      const sorted = frame.pixels.filter(Number.isFinite).sort();
      this.#bright = sorted[Math.floor(BRIGHT_QUANTILE * sorted.length)] || sorted.at(-1);
    }
    const width = this.#width.valueAsNumber * (this.#bright || 1);
    const level = this.#level.valueAsNumber * (this.#bright || 1);
    this.black = level - width / 2;
    this.gain = 255 / width;
    setText(byId("width-value"), label(width));
    setText(byId("level-value"), label(level));
  }

  // Paints values (row, column) on a canvas, pixel for pixel; the style sheet scales it.
  paint(canvas, values, columns, rows) {
    let picture = this.#pictures.get(canvas);
    if (picture?.width !== columns || picture.height !== rows) {
      Object.assign(canvas, { width: columns, height: rows });
      this.#pictures.set(canvas, (picture = new ImageData(columns, rows)));
    }
    const { black, gain } = this;
    const bytes = picture.data;
    for (let i = 0, j = 0; i < values.length; i++, j += 4) {
      bytes[j] = bytes[j + 1] = bytes[j + 2] = (values[i] - black) * gain;
      bytes[j + 3] = 255;
    }
    canvas.getContext("2d", { alpha: false }).putImageData(picture, 0, 0);
  }

  #set(width, level) {
    this.#width.value = width;
    this.#level.value = level;
    this.#changed();
  }
}
