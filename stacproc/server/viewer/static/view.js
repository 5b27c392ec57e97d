// What is shown, and its form in the URL:
// #layer=agb&year=2021&max=250&map=9/51.5/10.5&pixel=51.08,10.45&area=51,10;51,11;52,11&basemap=osm
// &opacity=60&compare=2019

const LONGEST_AREA = 200; // corners; a larger one would make a link that mail and chat cut short

/** The view that the URL asks for. Whatever does not fit the product takes its default. */
export function readView(product) {
  const given = new URLSearchParams(location.hash.slice(1));
  const layer = product.layers.find(({ name }) => name === given.get("layer")) ?? product.layers[0];
  const [zoom, ...centre] = numbers(given.get("map"), "/", 3) ?? [];
  const corners = (given.get("area") ?? "").split(";").map((pair) => numbers(pair, ",", 2));
  const max = Number(given.get("max"));
  const opacity = parseFloat(given.get("opacity"));
  return {
    layer,
    period: nearestPeriod(layer, given.get("year") ?? ""),
    max: max > 0 && max < 1e5 && !product.site ? max : null,
    opacity: opacity >= 0 && opacity <= 100 ? opacity : null,
    compare: given.get("compare"),
    camera: zoom === undefined ? null : { zoom, centre },
    pixel: numbers(given.get("pixel"), ",", 2),
    area: corners.length >= 3 && corners.every(Boolean) ? drawnArea(corners) : null,
    basemap: given.get("basemap") === "osm",
  };
}

export function writeView({ layer, period, max, camera, pixel, area, basemap, opacity, compare }) {
  const pair = (point, separator) => point.map((degrees) => +degrees.toFixed(5)).join(separator);
  const fields = {
    layer: layer.name,
    year: period,
    max,
    map: camera && `${+camera.zoom.toFixed(2)}/${pair(camera.centre, "/")}`,
    pixel: pixel && pair(pixel, ","),
    area: area?.corners?.length <= LONGEST_AREA && area.corners.map((c) => pair(c, ",")).join(";"),
    basemap: basemap && "osm",
    opacity: opacity?.toString(),
    compare,
  };
  const parts = Object.entries(fields).filter(([, value]) => value);
  history.replaceState(null, "", `#${parts.map((part) => part.join("=")).join("&")}`);
}

/** In percent. Until it is set, a basemap shows through a little. */
export const opacityOf = ({ opacity, basemap }) => opacity ?? (basemap ? 75 : 100);

/** The layer's period that best stands for `wanted`: itself, one with the same end, or the last. */
export function nearestPeriod({ periods }, wanted) {
  if (periods.includes(wanted)) return wanted;
  const candidates = periods.filter((period) => period.slice(-4) === wanted.slice(-4));
  return (candidates.length ? candidates : periods).at(-1);
}

/** An area from its corners, each [latitude, longitude]. */
export function drawnArea(corners) {
  const ring = [...corners, corners[0]].map((corner) => corner.toReversed().map((d) => +d.toFixed(5)));
  return { name: "Drawn area", corners, geometry: { type: "Polygon", coordinates: [ring] } };
}

function numbers(text, separator, count) {
  const values = (text ?? "").split(separator).map(parseFloat);
  return values.length === count && values.every(Number.isFinite) ? values : null;
}
