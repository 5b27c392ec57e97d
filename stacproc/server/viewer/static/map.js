// The Leaflet map: the product's tiles, a graticule in place of a basemap, and the selection.

import { tileQuery } from "./controls.js";
import { addGraticule } from "./graticule.js";
import { byId, html, inEdition, periodName, request, say } from "./page.js";
import { opacityOf } from "./view.js";

export const MARK = { color: "#14181f", weight: 2, fill: false, className: "mark", interactive: false };

const UNDER_TOOLS_PX = 56;
const LETTER_PX = 8; // about, in a polygon's name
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
        this.hasGaps = true;
        say(`Part of the map is missing. ${error.message}`, true);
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
    [this.pixelMark, this.areaMark, this.names] = [0, 1, 2].map(() => L.featureGroup().addTo(this.leaflet));
    this.named = [];
    this.basemap = L.tileLayer("https://tile.openstreetmap.org/{z}/{x}/{y}.png", {
      attribution: '© <a href="https://www.openstreetmap.org/copyright">OpenStreetMap</a> contributors',
      zIndex: 0,
    });
    const tilePane = this.leaflet.getPane("tilePane");
    this.sides = ["shown", "compared"].map((name) => ({ name, pane: this.leaflet.createPane(name, tilePane) }));
    this.slider = byId("swipe").querySelector("input");
    this.slider.oninput = () => this.clip();
    this.leaflet.on("moveend", () => this.fillGaps());
    this.leaflet.on("zoomend", () => this.showNames());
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
    else this.frame([[Math.max(south, -60), west], [Math.min(north, 80), east < west ? east + 360 : east]], 16);
  }

  frame(bounds, top = UNDER_TOOLS_PX) {
    this.leaflet.fitBounds(bounds, { paddingTopLeft: [16, top], paddingBottomRight: [16, 16], animate: false });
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
    this.slider.value = view.swipe;
    const [left, right] = byId("divider").children;
    [left.textContent, right.textContent] = [view.compare ?? "", view.period].map(periodName);
    this.clip();
  }

  showSide(side, view, period) {
    const { site, max_zoom } = this.product;
    const query = site ? inEdition("", site) : `${tileQuery(view)}${tileQuery(view) ? "&" : "?"}wait=1`;
    const url = period && `tiles/${view.layer.name}/${period}/{z}/{x}/{y}.png${query}`;
    side.pane.style.opacity = opacityOf(view) / 100;
    if (url === side.url) return;
    // The old layer stays until the new one is drawn, so that two years can be flicked between.
    side.previous?.remove();
    const previous = (side.previous = side.tiles);
    const options = { className: "biomass", pane: side.name, maxNativeZoom: site?.zoom ?? max_zoom, boxes: site?.boxes };
    side.url = url;
    side.tiles = url && new GrowingTiles(url, options);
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

  /** The period that the screen shows at a point. */
  periodAt(point, { period, compare, swipe }) {
    const isLeft = this.leaflet.latLngToContainerPoint(point).x < (swipe / 100) * this.leaflet.getSize().x;
    return compare && isLeft ? compare : period;
  }

  /** Ask again for tiles that failed. */
  fillGaps() {
    for (const { tiles } of this.sides.filter((side) => side.tiles?.hasGaps)) {
      tiles.hasGaps = false;
      tiles.remove().addTo(this.leaflet);
    }
  }

  /** Mark the pixel with this centre, or none. */
  markPixel(centre) {
    this.pixelMark.clearLayers();
    if (!centre) return;
    const half = 0.5 / this.product.per_degree;
    const square = L.rectangle([centre.map((d) => d - half), centre.map((d) => d + half)], { ...MARK, weight: 1 });
    this.pixelMark.addLayer(square).addLayer(L.circleMarker(centre, { ...MARK, radius: 9 }));
  }

  /** Draw outlines, each a geometry and perhaps a name and the place for it. Gives their bounds. */
  markAreas(outlines) {
    this.areaMark.clearLayers();
    const drawn = outlines.map((one) => ({ ...one, bounds: L.geoJSON(one.geometry, MARK).addTo(this.areaMark).getBounds() }));
    const height = ({ bounds }) => bounds.getNorth() - bounds.getSouth();
    this.named = drawn.filter(({ name }) => name).sort((a, b) => height(b) - height(a));
    this.showNames();
    return drawn.map(({ bounds }) => bounds);
  }

  /** As many of the polygons' names as fit without touching, the largest polygons' first. */
  showNames() {
    this.names.clearLayers();
    const taken = [];
    for (const { name, label } of this.named) {
      const [middle, half] = [this.leaflet.project(label), [(LETTER_PX * name.length) / 2, 1.5 * LETTER_PX]];
      const place = L.bounds(middle.subtract(half), middle.add(half));
      if (taken.some((other) => other.intersects(place))) continue;
      taken.push(place);
      const options = { permanent: true, direction: "center", className: "name", opacity: 1 };
      this.names.addLayer(L.tooltip(options).setLatLng(label).setContent(html("span", {}, name)));
    }
  }
}
