// A static site has no server to ask, so a click reads the block of values under it.

import { inEdition, request } from "./page.js";

/** As the server's answer for a pixel. */
export async function readPixel({ site, per_degree: n }, [latitude, longitude]) {
  const column = Math.floor((L.Util.wrapNum(longitude, [-180, 180]) + 180) * n);
  const row = Math.floor((90 - latitude) * n);
  const under = site.items.filter(({ grid: [left, top, width, height] }) =>
    column >= left && column < left + width && row >= top && row < top + height);
  const records = await Promise.all(under.map((item) =>
    readItem(item, site, column - item.grid[0], row - item.grid[1])));
  const isChange = ({ period }) => period.includes("-");
  return { years: records.filter((record) => !isChange(record)), changes: records.filter(isChange) };
}

async function readItem(item, site, x, y) {
  const side = site.block;
  const [down, across] = [Math.floor(y / side), Math.floor(x / side)];
  const response = await request(inEdition(`viewer/values/${item.item}/${down}_${across}`, site));
  const inflated = new Response(response.body.pipeThrough(new DecompressionStream("deflate")));
  const values = new Float32Array(await inflated.arrayBuffer());
  const layers = Object.keys(item.files);
  const at = (y % side) * Math.min(side, item.grid[2] - across * side) + (x % side);
  const read = layers.map((name, index) => [name, values[index * (values.length / layers.length) + at]]);
  return { ...item, ...Object.fromEntries(read.filter(([, value]) => Number.isFinite(value))) };
}
