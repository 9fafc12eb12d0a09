// A layered layout, from left to right. A link that skips columns passes through a waypoint in each.

const BOX_HEIGHT = 24, ROW_GAP = 10, WAYPOINT_HEIGHT = 7, COLUMN_GAP = 70, SWEEPS = 12, FEW_LINKS = 40;

const mean = (values) => values.reduce((total, value) => total + value, 0) / values.length;

// Turns round any pair that would close a cycle. Earlier pairs keep their direction first.
function acyclic(nodes, pairs) {
  const children = new Map(nodes.map((node) => [node, []]));
  const reaches = (from, to) => {
    const seen = new Set([from]);
    for (const node of seen) for (const child of children.get(node)) seen.add(child);
    return seen.has(to);
  };
  return pairs.map(([u, v]) => {
    const [tail, head] = reaches(v, u) ? [v, u] : [u, v];
    children.get(tail).push(head);
    return [tail, head];
  });
}

// Puts each node after its parents, and then as close to its children as that allows.
function columnsOf(nodes, forward) {
  const column = new Map(nodes.map((node) => [node, 0]));
  for (let changed = true; changed; ) {
    changed = false;
    for (const [u, v] of forward) {
      if (column.get(v) <= column.get(u)) {
        column.set(v, column.get(u) + 1);
        changed = true;
      }
    }
  }
  for (const node of [...nodes].sort((u, v) => column.get(v) - column.get(u))) {
    const next = forward.filter(([u]) => u === node).map(([, v]) => column.get(v));
    const parents = forward.filter(([, v]) => v === node).length;
    if (next.length > parents) column.set(node, Math.min(...next) - 1);
  }
  return column;
}

// Moves the places of a column as near to their wanted heights as their order and sizes allow.
function pack(places) {
  const runs = [];
  let offset = 0;
  for (const place of places) {
    place.offset = offset + place.span / 2;
    offset += place.span;
    let run = { members: [place], total: place.wanted - place.offset };
    const level = (some) => some.total / some.members.length;
    while (runs.length && level(runs.at(-1)) > level(run)) {
      const above = runs.pop();
      run = { members: above.members.concat(run.members), total: above.total + run.total };
    }
    runs.push(run);
  }
  for (const { members, total } of runs) {
    for (const place of members) place.y = total / members.length + place.offset;
  }
}

// Lays out one connected part below `top`, and returns its lower edge.
function layOutPart(part, top) {
  const columns = [], first = Math.min(...part.map((place) => place.column));
  for (const place of part) (columns[place.column - first] ??= []).push(place);
  for (let sweep = 0; sweep <= SWEEPS; sweep++) {
    for (const places of sweep % 2 ? [...columns].reverse() : columns) {
      for (const place of places) {
        const side = sweep % 2 ? 1 : -1;
        const ahead = place.near.filter((other) => other.column === place.column + side);
        const pulling = sweep < SWEEPS - 4 && ahead.length ? ahead : place.near;
        place.wanted = pulling.length ? mean(pulling.map((other) => other.y)) : 0;
      }
      pack(places.sort((a, b) => a.wanted - b.wanted));
    }
  }
  const shift = top - part.reduce((least, place) => Math.min(least, place.y - place.span / 2), Infinity);
  const height = part.reduce((most, place) => Math.max(most, place.y + shift - top), 0);
  const gap = COLUMN_GAP + Math.min(height / 15, 2 * COLUMN_GAP); // Steep links need more room.
  let left = ROW_GAP;
  for (const places of columns) {
    const width = Math.max(...places.map((place) => place.width));
    for (const place of places) Object.assign(place, { x: left + width / 2, y: place.y + shift, room: width });
    left += width + gap;
  }
  return part.reduce((most, place) => Math.max(most, place.y + place.span / 2), top);
}

// Returns each node's place, each pair's route through places, and the size of the whole.
function layOut(nodes, pairs, widthOf) {
  const forward = acyclic(nodes, pairs), columns = columnsOf(nodes, forward);
  const air = pairs.length <= FEW_LINKS ? 3 : 1;
  const placeAt = (column, width, span) => ({ column, width, span, y: 0, near: [] });
  const places = new Map(
    nodes.map((node) => [node, placeAt(columns.get(node), widthOf(node), BOX_HEIGHT + air * ROW_GAP)]),
  );
  const routes = forward.map(([u, v], index) => {
    const route = [places.get(u)];
    for (let column = columns.get(u) + 1; column <= columns.get(v); column++) {
      const next = column < columns.get(v) ? placeAt(column, 0, air * WAYPOINT_HEIGHT) : places.get(v);
      next.near.push(route.at(-1));
      route.at(-1).near.push(next);
      route.push(next);
    }
    return u === pairs[index][0] ? route : route.reverse();
  });
  const parts = [], seen = new Set();
  for (const start of places.values()) {
    if (seen.has(start)) continue;
    const part = new Set([start]);
    for (const place of part) place.near.forEach((other) => part.add(other));
    part.forEach((place) => seen.add(place));
    parts.push([...part]);
  }
  const height = parts.sort((a, b) => b.length - a.length).reduce((top, part) => layOutPart(part, top), 0);
  const width = Math.max(0, ...[...places.values()].map((place) => place.x + place.room / 2));
  return { places, routes, width: width + ROW_GAP, height: height + ROW_GAP };
}
