// The Leaflet map: the product's tiles, a graticule in place of a basemap, and the selection.

import { tileQuery } from "./controls.js";
import { addGraticule } from "./graticule.js";
import { byId, periodName, request, say } from "./page.js";
import { opacityOf } from "./view.js";

export const MARK = { color: "#14181f", weight: 2, fill: false, className: "mark", interactive: false };

const EDGE = 1e-6; // degrees: a tile that only touches a box is not asked for
const growing = new Set(); // the tiles that are still incomplete

// The server takes a while over its first view of thousands of items. Asked with `wait`, it
// sends what it has so far, and the tile asks again for as long as it stays on the map.
const GrowingTiles = L.TileLayer.extend({
  createTile(coordinates, done) {
    const canvas = Object.assign(document.createElement("canvas"), { width: 256, height: 256 });
    if (!this.exists(coordinates)) {
      setTimeout(() => done(null, canvas));
      return canvas;
    }
    this.paint(canvas, this.getTileUrl(coordinates), () => done(null, canvas)).then(
      () => growing.delete(canvas) && !growing.size && say(""),
      (error) => {
        growing.delete(canvas);
        say(`Part of the map is missing. ${error.message}`);
        done(error, canvas);
      });
    return canvas;
  },

  /** A static site has tiles only over its boxes. */
  exists({ x, y, z }) {
    const corner = (step) => L.CRS.EPSG3857.pointToLatLng(L.point(x + step, y + step).multiplyBy(256), z);
    const [first, last] = [corner(0), corner(1)];
    return this.options.boxes?.some(([west, south, east, north]) =>
      Math.min(east - first.lng, last.lng - west, north - last.lat, first.lat - south) > EDGE) ?? true;
  },

  async paint(canvas, url, shown) {
    for (let round = 0; round === 0 || canvas.isConnected; round += 1) {
      const response = await request(url);
      const picture = await createImageBitmap(await response.blob());
      canvas.getContext("2d").clearRect(0, 0, 256, 256);
      canvas.getContext("2d").drawImage(picture, 0, 0);
      if (round === 0) shown();
      if (!response.headers.has("X-Pending-Items")) break;
      growing.add(canvas);
      say("Reading the overview of a large product…");
    }
  },
});

export class BiomassMap {
  constructor(product) {
    this.product = product;
    this.leaflet = L.map("map", { zoomControl: false, zoomSnap: 0.25, minZoom: 1, maxZoom: 16 });
    this.leaflet.attributionControl.setPrefix('<a href="https://leafletjs.com">Leaflet</a>').addAttribution(product.credit);
    L.control.zoom({ position: "topright" }).addTo(this.leaflet);
    L.control.scale({ imperial: false }).addTo(this.leaflet);
    this.leaflet.createPane("beneath").style.zIndex = 150;

    const faint = { pane: "beneath", weight: 1, fill: false, interactive: false };
    addGraticule(this.leaflet, faint);
    L.geoJSON(product.footprint, { ...faint, className: "footprint" }).addTo(this.leaflet);
    this.selection = L.layerGroup().addTo(this.leaflet);
    this.basemap = L.tileLayer("https://tile.openstreetmap.org/{z}/{x}/{y}.png", {
      attribution: '© <a href="https://www.openstreetmap.org/copyright">OpenStreetMap</a> contributors',
      zIndex: 0,
    });
    const tilePane = this.leaflet.getPane("tilePane");
    this.sides = ["shown", "compared"].map((name) => ({ name, pane: this.leaflet.createPane(name, tilePane) }));
    this.slider = byId("swipe").querySelector("input");
    this.slider.oninput = () => this.clip();
    this.leaflet.on("move zoom resize", () => this.clip());
    const container = this.leaflet.getContainer();
    new ResizeObserver(() => this.leaflet.invalidateSize()).observe(container);
    this.leaflet.on("zoomend", () =>
      container.classList.toggle("close-up", this.leaflet.getZoom() >= (product.site?.zoom ?? product.max_zoom)));
  }

  get camera() {
    const { lat, lng } = this.leaflet.getCenter();
    return { zoom: this.leaflet.getZoom(), centre: [lat, lng] };
  }

  /** Go to a camera, or without one to the whole product, less the poles. */
  look(camera) {
    const [west, south, east, north] = this.product.bounds;
    if (camera) this.leaflet.setView(camera.centre, camera.zoom, { animate: false });
    else this.frame([[Math.max(south, -60), west], [Math.min(north, 80), east < west ? east + 360 : east]]);
  }

  frame(bounds) {
    this.leaflet.fitBounds(bounds, { padding: [16, 16], animate: false });
  }

  /** Keep a point in sight when the sheet on a phone has grown over it. */
  reveal(point) {
    this.leaflet.invalidateSize().panInside(point, { padding: [12, 12] });
  }

  /** Call `pick` with [latitude, longitude] on a click, or on Enter for the map's centre. */
  onPick(pick) {
    const container = this.leaflet.getContainer();
    this.leaflet.on("click", ({ latlng }) => pick([latlng.lat, latlng.lng]));
    container.addEventListener("keydown", ({ key, target }) => {
      if (key === "Enter" && target === container) pick(this.camera.centre);
    });
  }

  showLayer(view) {
    if (view.basemap) this.basemap.addTo(this.leaflet);
    else this.basemap.remove();
    this.showSide(this.sides[0], view, view.period);
    this.showSide(this.sides[1], view, view.compare);
    byId("swipe").hidden = !view.compare;
    const [left, right] = byId("divider").children;
    [left.textContent, right.textContent] = [view.compare ?? "", view.period].map(periodName);
    this.clip();
  }

  showSide(side, view, period) {
    const { site, max_zoom } = this.product;
    const query = site ? "" : `${tileQuery(view)}${tileQuery(view) ? "&" : "?"}wait=1`;
    const url = period && `tiles/${view.layer.name}/${period}/{z}/{x}/{y}.png${query}`;
    side.pane.style.opacity = opacityOf(view) / 100;
    if (url === side.url) return;
    // The old layer stays until the new one is drawn, so that two years can be flicked between.
    side.previous?.remove();
    const previous = (side.previous = side.tiles);
    const options = { className: "biomass", pane: side.name, maxNativeZoom: site?.zoom ?? max_zoom, boxes: site?.boxes };
    side.url = url;
    side.tiles = url && new GrowingTiles(url, options);
    say("");
    if (url) side.tiles.once("load", () => previous?.remove()).addTo(this.leaflet);
    else previous?.remove();
  }

  /** While two years are compared, each keeps to its own side of the divider. */
  clip() {
    const [shown, compared] = this.sides;
    const share = this.slider.value / 100;
    const x = this.leaflet.containerPointToLayerPoint([share * this.leaflet.getSize().x, 0]).x;
    const between = (from, to) => `polygon(${from}px -1e5px, ${to}px -1e5px, ${to}px 1e5px, ${from}px 1e5px)`;
    shown.pane.style.clipPath = compared.url ? between(x, x + 1e5) : "";
    compared.pane.style.clipPath = between(x - 1e5, x);
    byId("divider").style.left = `${100 * share}%`;
  }

  markPixel([latitude, longitude]) {
    const n = this.product.per_degree;
    const west = Math.floor((longitude + 180) * n) / n - 180;
    const north = 90 - Math.floor((90 - latitude) * n) / n;
    const square = L.rectangle([[north - 1 / n, west], [north, west + 1 / n]], { ...MARK, weight: 1 });
    this.selection.addLayer(square).addLayer(L.circleMarker([latitude, longitude], { ...MARK, radius: 9 }));
  }

  /** Gives its bounds. */
  markArea(geometry) {
    return L.geoJSON(geometry, MARK).addTo(this.selection).getBounds();
  }
}
