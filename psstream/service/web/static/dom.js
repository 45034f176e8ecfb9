// Small helpers. Text only ever enters the page through textContent, so what a scanner sends stays text.

export const byId = (id) => document.getElementById(id);

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export function element(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

// Writing the same text again would cost a layout, and clear what the user has selected.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const lastItems = new WeakMap();

// Rebuilds a node's children only when `items` change, which keeps an open menu open.
export function setChildren(node, items, build) {
  const signature = JSON.stringify(items);
  if (lastItems.get(node) === signature) return;
  lastItems.set(node, signature);
  node.replaceChildren(...items.flatMap(build));
}

// Calls `begin(event, point)` on a press, and the function that it returns on each move until the release.
// A point is [x, y] in fractions of the node's size.
export function onDrag(node, begin) {
  const locate = (event) => {
    const box = node.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  };
  node.addEventListener("pointerdown", (event) => {
    const move = begin(event, locate(event));
    if (!move) return;
    const released = new AbortController();
    node.setPointerCapture(event.pointerId);
    node.addEventListener("pointermove", (next) => move(locate(next)), { signal: released.signal });
    node.addEventListener("lostpointercapture", () => released.abort(), { signal: released.signal });
  });
}
