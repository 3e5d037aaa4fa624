// The socket to softpid. It notices silence, and reconnects by itself.

const SILENCE_MS = 3000; // updates come four times a second
const GIVE_UP_MS = 8000;
const RETRY_MS = 1000;

export class Link {
  /** `listener` has `catalog(message)`, `update(message)` and `changed()`. */
  constructor(listener) {
    this.listener = listener;
    this.token = null;
    this.state = "connecting"; // or "live", "lost", "refused"
    this.reason = "";
    this.mayWrite = false;
    this.lastUpdate = null;
    this.watching = { type: "watch", id: 0 };
    this.waiting = new Map();
    this.count = 0;
    setInterval(() => this.check(), 250);
    document.addEventListener("visibilitychange", () => this.check());
  }

  open() {
    this.drop();
    const address = new URL("socket", location.href);
    address.protocol = address.protocol.replace("http", "ws");
    this.socket = new WebSocket(address);
    this.heard = Date.now();
    this.socket.onopen = () => {
      this.send({ type: "hello", token: this.token });
      this.send(this.watching);
      this.send({ type: "next" });
    };
    this.socket.onmessage = (event) => this.receive(JSON.parse(event.data));
    this.socket.onclose = (event) => this.lose(event.code === 1001 ? event.reason : "");
  }

  receive(message) {
    if (message.type === "welcome") this.mayWrite = message.may_write;
    if (message.type === "catalog") this.listener.catalog(message);
    if (message.type === "reply") {
      this.waiting.get(message.id)?.(message);
      this.waiting.delete(message.id);
    }
    if (message.type === "refused") {
      this.drop();
      this.become("refused");
    }
    if (message.type !== "update") return;
    // After a sleep or a long silence this one may have been on its way for any time.
    const isFresh = Date.now() - this.heard < SILENCE_MS;
    this.heard = Date.now();
    this.listener.update(message, message.watch === this.watching.id);
    this.send({ type: "next" });
    if (isFresh) {
      this.lastUpdate = this.heard;
      this.reason = "";
      this.become("live");
    }
  }

  check() {
    const silence = Math.abs(Date.now() - this.heard);
    if (this.socket && silence > GIVE_UP_MS) this.lose("");
    else if (this.state === "live" && silence > SILENCE_MS) this.become("lost");
  }

  lose(reason) {
    this.drop();
    this.reason ||= reason;
    this.become("lost");
    this.retry = setTimeout(() => this.open(), RETRY_MS);
  }

  drop() {
    clearTimeout(this.retry);
    if (this.socket) {
      this.socket.onopen = this.socket.onmessage = this.socket.onclose = null;
      this.socket.close();
    }
    this.socket = null;
    const error = "the connection was lost; check whether the change was made";
    for (const resolve of this.waiting.values()) resolve({ ok: false, error });
    this.waiting.clear();
  }

  become(state) {
    this.state = state;
    this.listener.changed();
  }

  send(message) {
    if (this.socket?.readyState === WebSocket.OPEN) this.socket.send(JSON.stringify(message));
  }

  watch(block, trend, sparks) {
    this.watching = { type: "watch", id: ++this.count, block, trend, sparks };
    this.send(this.watching);
  }

  /** Resolves to `{ok, error}`. Nothing is ever kept to be sent later. */
  write(type, target, value) {
    if (this.state !== "live") return Promise.resolve({ ok: false, error: "not connected" });
    const id = ++this.count;
    this.send({ type, id, target, value });
    return new Promise((resolve) => this.waiting.set(id, resolve));
  }

  fetch(path) {
    return fetch(path, { headers: this.token ? { Authorization: `Bearer ${this.token}` } : {} });
  }
}
