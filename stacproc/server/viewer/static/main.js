// Holds the view, and redraws the parts of the page that a change to it touches.

import { Card } from "./card.js";
import { connectControls, showControls } from "./controls.js";
import { showDownloads } from "./downloads.js";
import { Drawing } from "./drawing.js";
import { nameOf, onFile, readArea } from "./files.js";
import { BiomassMap } from "./map.js";
import { ask, byId, forgetFault, say } from "./page.js";
import { describePixel, placeName } from "./pixel.js";
import { readPixel } from "./site.js";
import { describeTotals } from "./total.js";
import { pixelCentre, readView, writeView } from "./view.js";

const product = await ask("viewer/product.json", null, "no-store").catch((error) => {
  say(error.message);
  throw error;
});
const view = readView(product);
const map = new BiomassMap(product);
const drawing = new Drawing(map.leaflet, (area) => select({ area, pixel: null }));
// A pixel and an area are shown together, so that a click does not cost a file's table.
const [pixelCard, areaCard] = ["pixel", "area"].map((name) => new Card(() => select({ [name]: null })));
let pixelPeriod = null; // the one that the pixel's card leads with

function update(changes) {
  Object.assign(view, changes);
  if (view.compare === view.period || !view.layer.periods.includes(view.compare)) view.compare = null;
  forgetFault();
  writeView(view);
  showControls(product, view);
  showDownloads(product, view, () => map.leaflet.getBounds());
  map.showLayer(view);
  const touched = (...keys) => keys.some((key) => key in changes);
  return Promise.all([
    (touched("layer", "period", "pixel") || hasChangedSide()) && showPixel(),
    touched("period", "area") && showArea(),
  ]);
}

async function select(selection) {
  await update(selection);
  (selection.pixel ? pixelCard : areaCard).reveal();
  if (selection.pixel && view.pixel) map.reveal(view.pixel);
}

const hasChangedSide = () => view.pixel && map.periodAt(view.pixel, view) !== pixelPeriod;

function showPixel() {
  const { pixel, layer } = view;
  map.markPixel(pixel);
  if (!pixel) return pixelCard.clear();
  const period = (pixelPeriod = map.periodAt(pixel, view));
  const history = product.site ? readPixel(product, pixel) : ask(`viewer/pixel?lat=${pixel[0]}&lon=${pixel[1]}`);
  return pixelCard.show(placeName(pixel), history.then((answer) => describePixel(answer, { layer, period }, product)));
}

function showArea() {
  const { area, period } = view;
  if (!area?.bounds) map.markAreas(area?.geometry ? [{ geometry: area.geometry }] : []);
  if (!area) return areaCard.clear();
  const totals = ask(`viewer/totals/${period}`, { geometry: area.geometry && onFirstWorld(area.geometry), files: area.files });
  return areaCard.show(area.name, totals.then((answer) => {
    if (area.files && view.area === area && !area.bounds) {
      area.bounds = map.markAreas(answer.outlines);
      map.frame(map.areaMark.getBounds());
    }
    return describeTotals(answer, period, (index) => map.frame(area.bounds[index]));
  }));
}

/** The map repeats the world to each side, and the server knows only the first. */
function onFirstWorld({ type, coordinates: [ring] }) {
  const longitudes = ring.map(([longitude]) => longitude);
  const turn = 360 * Math.round((Math.min(...longitudes) + Math.max(...longitudes)) / 720);
  return { type, coordinates: [ring.map(([longitude, latitude]) => [longitude - turn, latitude])] };
}

function pick(point) {
  if (drawing.corners) drawing.add(point);
  else select({ pixel: pixelCentre(product, point), ...(areaCard.failed && { area: null }) });
}

async function openFiles(files) {
  try {
    await select({ area: await readArea(files), pixel: null });
  } catch (error) {
    await select({ area: null, pixel: null });
    await areaCard.show(nameOf(files), Promise.reject(error));
  }
}

function follow(wanted) {
  map.look(wanted.camera);
  update({ ...wanted, camera: map.camera, area: product.site ? null : wanted.area });
}

document.title = `${product.title ?? product.name} · Forest biomass`;
document.body.dataset.kind = product.site ? "static" : "served";
byId("title").textContent = product.title ?? "Forest biomass";
byId("product").textContent = `${product.title ? "Forest biomass" : product.name} · ${product.summary}`;
connectControls(product, view, update);
if (!product.site) onFile(openFiles);
map.onPick(pick);
map.slider.onchange = () => update({ swipe: Number(map.slider.value) });
map.leaflet.on("dragstart zoomstart keydown", forgetFault);
map.leaflet.on("moveend", () => {
  writeView(Object.assign(view, { camera: map.camera }));
  showDownloads(product, view, () => map.leaflet.getBounds());
  if (pixelPeriod && hasChangedSide()) showPixel();
});
addEventListener("hashchange", () => follow(readView(product)));
addEventListener("keydown", () => document.body.classList.add("keyboard"));
addEventListener("pointerdown", () => document.body.classList.remove("keyboard"));
follow({ ...view });
