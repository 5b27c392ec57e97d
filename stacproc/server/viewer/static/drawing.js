// Drawing a polygon corner by corner, with the pointer or the keyboard.

import { MARK } from "./map.js";
import { byId, say } from "./page.js";
import { drawnArea } from "./view.js";

const SAME_CORNER_PX = 10;

export class Drawing {
  corners = null; // a list while drawing

  constructor(leaflet, done) {
    this.leaflet = leaflet;
    this.done = done;
    this.sketch = L.layerGroup().addTo(leaflet);
    byId("draw").onclick = () => this.set([]);
    byId("cancel").onclick = () => this.set(null);
    byId("finish").onclick = () => this.finish();
    document.addEventListener("keydown", ({ key }) => {
      if (this.corners && key === "Escape") this.set(null);
      if (this.corners && key === "Backspace") this.set(this.corners.slice(0, -1));
    });
  }

  /** Add a corner. Picking the first or the last one again, as a double click does, finishes. */
  add(point) {
    const onScreen = (corner) => this.leaflet.latLngToContainerPoint(corner);
    const near = (corner) => corner && onScreen(corner).distanceTo(onScreen(point)) < SAME_CORNER_PX;
    if (near(this.corners[0]) || near(this.corners.at(-1))) this.finish();
    else this.set([...this.corners, point]);
  }

  finish() {
    if (this.corners.length < 3) return;
    const area = drawnArea(this.corners);
    this.set(null);
    this.done(area);
  }

  set(corners) {
    this.corners = corners;
    for (const id of ["draw", "open"]) byId(id).hidden = Boolean(corners);
    for (const id of ["finish", "cancel"]) byId(id).hidden = !corners;
    byId("finish").disabled = !(corners?.length >= 3);
    this.leaflet.getContainer().focus();
    this.sketch.clearLayers();
    say(corners ? "Click each corner, and the last one twice. Backspace takes one back." : "");
    if (!corners) {
      // Not at once: the double click that finished the area would zoom the map.
      setTimeout(() => this.corners || this.leaflet.doubleClickZoom.enable(), 500);
      return;
    }
    this.leaflet.doubleClickZoom.disable();
    this.sketch.addLayer(L.polygon(corners, { ...MARK, dashArray: "4 6" }));
    for (const corner of corners) this.sketch.addLayer(L.circleMarker(corner, { ...MARK, radius: 3 }));
  }
}
