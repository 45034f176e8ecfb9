// Window and level. Both are held as fractions of a bright pixel of the series, since data come at any scale.

import { byId, onDrag, setText } from "./dom.js";

const BRIGHT_QUANTILE = 0.995;

const label = (value) => (value >= 100 && value < 1e5 ? value.toFixed(0) : value.toPrecision(3));

export class Contrast {
  #width = byId("width");
  #level = byId("level");
  #bright = 0;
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

  // Turns values (row, column) into greys, pixel for pixel; the style sheet scales the canvas.
  toImage(values, columns) {
    const { black, gain } = this;
    const pixels = new Uint32Array(values.length);
    for (let i = 0; i < values.length; i++) {
      const grey = (values[i] - black) * gain + 0.5;
      pixels[i] = 0xff000000 | (0x010101 * (grey > 255 ? 255 : grey > 0 ? grey | 0 : 0));
    }
    return new ImageData(new Uint8ClampedArray(pixels.buffer), columns);
  }

  #set(width, level) {
    this.#width.value = width;
    this.#level.value = level;
    this.#changed();
  }
}
