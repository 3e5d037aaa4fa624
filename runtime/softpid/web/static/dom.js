// Building and updating elements. Text only ever becomes text nodes, never markup.

function filled(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes ?? {})) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value === true) element.setAttribute(key, "");
    else if (value !== false && value != null) element.setAttribute(key, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child));
  return element;
}

/** `h("p.note", {id: "x"}, "text", child)`. Children that are empty or false are left out. */
export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  return filled(element, attributes, children);
}

export function svg(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const drawn = new WeakMap();

/** Fill an element anew, but only if `key` has changed, so that focus and blinking carry on. */
export function redraw(element, key, build) {
  const text = JSON.stringify(key);
  if (drawn.get(element) === text) return;
  drawn.set(element, text);
  element.replaceChildren();
  filled(element, null, [build()]);
}

export function card(title, ...children) {
  return h("section.card", { "aria-label": title }, h("h2", null, title), children);
}

export function button(label, onclick, attributes) {
  return h("button", { type: "button", onclick, ...attributes }, label);
}

export function blockAddress(name) {
  return `#/block/${encodeURIComponent(name)}`;
}

/** Ask before a step that upsets the process. `confirm` would freeze the live values. */
export function confirmed(question, action, ...more) {
  const answer = (value) => () => dialog.close(value);
  const dialog = h(
    "dialog",
    { "aria-label": action },
    h("p", null, question),
    more,
    h(
      "div.row",
      null,
      button("Cancel", answer(""), { autofocus: true }),
      button(action, answer("yes")),
    ),
  );
  document.getElementById("view").append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}
