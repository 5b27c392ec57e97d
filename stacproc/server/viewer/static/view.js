// What is shown, and its form in the URL:
// #layer=agb&year=2021&max=250&map=9/51.5/10.5&pixel=51.08,10.45&area=51,10;51,11;52,11&basemap=osm
// &opacity=60&compare=2019&swipe=75

const LONGEST_AREA = 200; // corners; a larger one would make a link that mail and chat cut short
const STRAIGHT_DEGREES = 0.25; // an edge this short is as straight in degrees as on the screen
const MOST_STEPS = 20_000; // of a whole outline

/** The view that the URL asks for. Whatever does not fit the product takes its default. */
export function readView(product) {
  const given = new URLSearchParams(location.hash.slice(1));
  const layer = product.layers.find(({ name }) => name === given.get("layer")) ?? product.layers[0];
  const [zoom, ...centre] = numbers(given.get("map"), "/", 3) ?? [];
  const corners = (given.get("area") ?? "").split(";").map((pair) => numbers(pair, ",", 2));
  const max = Number(given.get("max"));
  const opacity = parseFloat(given.get("opacity"));
  const swipe = parseFloat(given.get("swipe"));
  const pixel = numbers(given.get("pixel"), ",", 2);
  return {
    layer,
    period: nearestPeriod(layer, given.get("year") ?? ""),
    max: max > 0 && max < 1e5 && !product.site ? max : null,
    opacity: opacity >= 0 && opacity <= 100 ? opacity : null,
    compare: given.get("compare"),
    swipe: swipe >= 0 && swipe <= 100 ? swipe : 50,
    camera: zoom === undefined ? null : { zoom, centre },
    pixel: pixel && Math.abs(pixel[0]) <= 90 ? pixelCentre(product, pixel) : null,
    area: corners.length >= 3 && corners.every(Boolean) ? drawnArea(corners) : null,
    basemap: given.get("basemap") === "osm",
  };
}

export function writeView({ layer, period, max, camera, pixel, area, basemap, opacity, compare, swipe }) {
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
    swipe: compare && swipe !== 50 && `${swipe}`,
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

/** The centre of the pixel under a point, which stays in that pixel when a link rounds it. */
export function pixelCentre({ per_degree: n }, [latitude, longitude]) {
  const centre = (degrees) => (Math.floor(degrees * n + 1e-6) + 0.5) / n;
  return [90 - centre(90 - latitude), centre(longitude + 180) - 180];
}

/** An area from its corners, each [latitude, longitude].
 *
 * Its edges are cut into short steps, so that the server sums what the screen shows: neither the
 * other way round the Earth, nor along a line that is straight in degrees.
 */
export function drawnArea(corners) {
  const projection = L.Projection.SphericalMercator;
  const points = corners.map((corner) => L.latLng(corner.map((degrees) => +degrees.toFixed(5))));
  const ring = points.flatMap((from, i) => {
    const to = points[(i + 1) % points.length];
    const wanted = Math.hypot(to.lng - from.lng, to.lat - from.lat) / STRAIGHT_DEGREES;
    const steps = Math.max(Math.ceil(Math.min(wanted, MOST_STEPS / points.length)), 1);
    const [start, end] = [from, to].map((point) => projection.project(point));
    return Array.from({ length: steps }, (_, step) => {
      const { lng, lat } = step ? projection.unproject(start.add(end.subtract(start).multiplyBy(step / steps))) : from;
      return [lng, lat];
    });
  });
  return { name: "Drawn area", corners, geometry: { type: "Polygon", coordinates: [[...ring, ring[0]]] } };
}

function numbers(text, separator, count) {
  const values = (text ?? "").split(separator).map(parseFloat);
  return values.length === count && values.every(Number.isFinite) ? values : null;
}
