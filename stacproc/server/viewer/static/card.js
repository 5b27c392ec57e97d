// One result in the panel, with a heading that closes it.

import { byId, heading, html, show } from "./page.js";

const cards = []; // in the order that they stand in

export class Card {
  element = html("div", {});
  question = 0; // the latest
  pending = false;
  failed = false;

  constructor(close) {
    this.close = () => {
      close();
      byId("map").focus();
    };
    cards.push(this);
  }

  /** Show what `answer` gives, unless a later question has been asked by then. */
  async show(title, answer) {
    const question = (this.question += 1);
    const top = heading(title, this.close);
    if (this.failed || !this.element.hasChildNodes()) show(this.element, top, html("p", { class: "quiet" }, "Reading…"));
    this.set({ pending: true, failed: false });
    const [content, failed] = await answer.then(
      (parts) => [parts, false], (error) => [html("p", { class: "alert" }, error.message), true]);
    if (question !== this.question) return;
    show(this.element, top, content);
    this.set({ pending: false, failed });
  }

  clear() {
    this.question += 1;
    show(this.element);
    this.set({ pending: false, failed: false });
  }

  /** Scroll to it. Of one that is too tall, the top matters most. */
  reveal() {
    this.element.scrollIntoView({ block: "nearest" });
    this.element.firstChild?.scrollIntoView({ block: "nearest" });
  }

  set(state) {
    Object.assign(this, state);
    const result = byId("result");
    if (!this.element.hasChildNodes()) this.element.remove();
    else if (!this.element.isConnected) result[this === cards[0] ? "prepend" : "append"](this.element);
    result.ariaBusy = `${cards.some(({ pending }) => pending)}`;
  }
}
