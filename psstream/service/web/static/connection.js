// Keeps a WebSocket to the server, opening it again whenever it closes or falls silent.

import { readFrames } from "./frames.js";

const SILENCE_MS = 5000; // The server sends its status four times a second.
const FIRST_RETRY_MS = 400;
const LONGEST_RETRY_MS = 3000;

export class Connection {
  #handlers;
  #socket;
  #watchdog;
  #retryMs = FIRST_RETRY_MS;

  // handlers: opened(), message(object), frames(array), lost(reason).
  constructor(handlers) {
    this.#handlers = handlers;
    this.#open();
  }

  send(choice) {
    if (this.#socket.readyState === WebSocket.OPEN) this.#socket.send(JSON.stringify(choice));
  }

  #open() {
    const address = new URL("ws", location.href);
    address.protocol = address.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(address));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => this.#handlers.opened();
    socket.onclose = (event) => this.#lose(event.reason);
    socket.onmessage = ({ data }) => {
      this.#retryMs = FIRST_RETRY_MS;
      this.#watch();
      if (typeof data === "string") this.#handlers.message(JSON.parse(data));
      else this.#handlers.frames(readFrames(data));
    };
    this.#watch();
  }

  #watch() {
    clearTimeout(this.#watchdog);
    this.#watchdog = setTimeout(() => this.#lose(""), SILENCE_MS);
  }

  async #lose(reason) {
    clearTimeout(this.#watchdog);
    this.#socket.onopen = this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket.close();
    this.#handlers.lost(reason);
    // A browser hides why a WebSocket was refused. If the token has changed, reloading asks for it.
    const reply = await fetch("./", { signal: AbortSignal.timeout(SILENCE_MS) }).catch(() => null);
    if (reply?.status === 401) return location.reload();
    setTimeout(() => this.#open(), this.#retryMs);
    this.#retryMs = Math.min(2 * this.#retryMs, LONGEST_RETRY_MS);
  }
}
