// The threshold, the search, the neighbourhood of a variable, and the tables. Names are only ever
// written as text.

const MOST_DRAWN = 600, MOST_LABELLED = 30, MOST_LETTERS = 30, FIRST_ROWS = 20, LEAST_SCALE = 0.6;

const byId = (id) => document.getElementById(id);
const { names, links } = JSON.parse(byId("graph-data").textContent);
const hasNumbers = !byId("threshold").parentElement.hidden;
let chosen = null;

function add(parent, tag, attributes = {}, text = null) {
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== null) element.textContent = text;
  return element;
}

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = "13px sans-serif";
const captions = names.map((name) =>
  name.length > MOST_LETTERS ? `${name.slice(0, MOST_LETTERS - 1)}…` : name,
);
const widths = captions.map((caption) => ruler.measureText(caption).width + 16);

function styleOf({ marks: [tail, head], unfixed }) {
  if (tail === head && tail !== "circle") return tail === "arrow" ? "confounded" : "undecided";
  return unfixed ? "unfixed" : "directed";
}

// The points at which a route enters and leaves each of its places.
function pointsOf(route) {
  const sign = Math.sign(route.at(-1).x - route[0].x), last = route.length - 1;
  return route.flatMap((place, index) => {
    const half = (sign * (place.width || place.room)) / 2;
    const other = index === 0 ? route[1] : route[last - 1];
    const y = place.y + (place.width ? 9 * Math.tanh((other.y - place.y) / 60) : 0);
    return [[place.x - half, y], [place.x + half, y]].slice(index === 0, index === last ? 1 : 2);
  });
}

function drawLink(shapes, link, route, labelled) {
  const points = pointsOf(route), style = styleOf(link);
  const curves = points.slice(1).map(([x, y], index) => {
    const [fromX, fromY] = points[index], middle = (fromX + x) / 2;
    return `C${middle} ${fromY} ${middle} ${y} ${x} ${y}`;
  });
  const weight = style !== "undecided" && link.ways.length ? link.ways[0] : link.link;
  const path = add(shapes, "path", {
    class: `link ${style}`,
    d: `M${points[0].join(" ")}${curves.join("")}`,
    style: `stroke-width: ${0.7 + 1.1 * weight ** 2}; opacity: ${0.25 + 0.75 * weight}`,
  });
  link.marks.forEach((mark, end) => {
    if (mark !== "tail") path.setAttribute(end ? "marker-end" : "marker-start", `url(#${mark})`);
  });
  const ends = link.ends.map((node) => names[node]).join(" and ");
  add(path, "title", {}, hasNumbers ? `${ends}: ${link.link.toFixed(2)}` : ends);
  if (labelled && weight < 0.995) {
    const [[x0, y0], [x1, y1]] = points;
    add(shapes, "text", { class: "label", x: (x0 + x1) / 2, y: (y0 + y1) / 2 + 4 }, weight.toFixed(2));
  }
}

function drawNode(shapes, node, { x, y, width }) {
  const group = add(shapes, "g", { class: "node", tabindex: 0, role: "button", "data-node": node });
  group.classList.toggle("chosen", node === chosen);
  add(group, "rect", { x: x - width / 2, y: y - BOX_HEIGHT / 2, width, height: BOX_HEIGHT, rx: 5 });
  add(group, "text", { x, y }, captions[node]);
  add(group, "title", {}, names[node]);
  group.onclick = () => choose(node === chosen ? null : node);
  group.onkeydown = (event) => event.key === "Enter" && group.onclick();
}

function draw() {
  const least = hasNumbers ? Number(byId("threshold").value) : 0;
  let shown = links.filter((link) => link.link >= least);
  if (chosen !== null) {
    const near = new Set(shown.filter(({ ends }) => ends.includes(chosen)).flatMap(({ ends }) => ends));
    shown = shown.filter(({ ends }) => ends.every((node) => near.has(node)));
  }
  const count = shown.length;
  shown = shown.slice(0, MOST_DRAWN);
  shown.sort((a, b) => (a.marks[0] === a.marks[1]) - (b.marks[0] === b.marks[1]));
  const nodes = new Set(shown.flatMap(({ ends }) => ends));
  if (chosen !== null) nodes.add(chosen);
  const layout = layOut([...nodes], shown.map(({ ends }) => ends), (node) => widths[node]);

  const shapes = byId("shapes");
  shapes.replaceChildren();
  shown.forEach((link, i) => drawLink(shapes, link, layout.routes[i], count <= MOST_LABELLED));
  layout.places.forEach((place, node) => drawNode(shapes, node, place));
  const scale = Math.max(Math.min(1, (byId("canvas").clientWidth - 20) / layout.width), LEAST_SCALE);
  byId("drawing").setAttribute("viewBox", `0 0 ${layout.width} ${layout.height}`);
  byId("drawing").style.cssText = `width: ${scale * layout.width}px; height: ${scale * layout.height}px`;

  const where = chosen === null ? "" : ` around ${names[chosen]}`;
  const limit = hasNumbers ? ` of ${least.toFixed(2)} or more` : "";
  const cut = count > MOST_DRAWN ? `, of which the first ${MOST_DRAWN} are drawn` : "";
  const hint = chosen === null ? " Click a variable to see just its neighbourhood." : "";
  byId("status").textContent = `${count} link${count === 1 ? "" : "s"}${limit}${where}${cut}.${hint}`;
  byId("threshold-value").textContent = least.toFixed(2);
  const alone = chosen === null && !cut ? names.filter((_, node) => !nodes.has(node)) : [];
  byId("unlinked").textContent = alone.length ? `With no such link: ${alone.join(", ")}.` : "";
}

// The likely parents of the chosen variable, and the effects on it.
function describe() {
  const details = byId("details");
  details.replaceChildren();
  if (chosen === null || !listings.effects && !links[0]?.ways.length) return;
  const parents = links
    .filter(({ ends }) => ends.includes(chosen))
    .map(({ ends, ways }) => (ends[1] === chosen ? [ends[0], ways[0]] : [ends[1], ways[1]]))
    .filter(([, probability]) => probability >= 0.05)
    .sort((a, b) => b[1] - a[1])
    .map(([node, probability]) => `${names[node]} (${probability.toFixed(2)})`);
  add(details, "h3", {}, `Likely parents of ${names[chosen]}`);
  add(details, "p", { id: "parents" }, parents.join(", ") || "None has a probability of 0.05.");
  const effects = listings.effects?.rows.filter(({ nodes }) => nodes[1] === chosen) ?? [];
  add(details, "h3", {}, `Effects on ${names[chosen]}`);
  if (!effects.length) return add(details, "p", {}, "None is listed.");
  const table = add(add(details, "div", { class: "listing" }), "table");
  table.append(listings.effects.table.tHead.cloneNode(true));
  add(table, "tbody").append(...effects.map(({ element }) => element.cloneNode(true)));
  new Listing(table).show();
}

// A table that sorts, keeps to the chosen variable, and shows only its first rows unless asked.
class Listing {
  constructor(table) {
    this.table = table;
    this.whole = false;
    this.rows = [...table.tBodies[0].rows].map((element) => ({
      element,
      nodes: element.dataset.nodes.split(" ").filter(Boolean).map(Number),
    }));
    table.parentElement.after((this.count = document.createElement("p")));
    this.count.className = "count";
    for (const heading of table.tHead.rows[0].cells) heading.onclick = () => this.sort(heading);
  }

  sort(heading) {
    const numeric = heading.classList.contains("number"), before = heading.getAttribute("aria-sort");
    const sign = (before ? before === "ascending" : numeric) ? -1 : 1;
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign < 0 ? "descending" : "ascending");
    const collator = new Intl.Collator(undefined, { numeric: true });
    const order = numeric ? (a, b) => a - b : collator.compare;
    for (const row of this.rows) row.key = row.element.cells[heading.cellIndex].textContent;
    this.rows.sort((a, b) => sign * order(a.key, b.key));
    this.show();
  }

  show() {
    const rows = this.rows.filter(({ nodes }) => chosen === null || !nodes.length || nodes.includes(chosen));
    const shown = this.whole ? rows : rows.slice(0, FIRST_ROWS);
    this.table.tBodies[0].replaceChildren(...shown.map(({ element }) => element));
    const which = rows.length < this.rows.length ? ` that involve ${names[chosen]}` : "";
    this.count.textContent = shown.length < this.rows.length ? `${shown.length} of ${rows.length} rows${which}. ` : "";
    if (rows.length > FIRST_ROWS) {
      add(this.count, "button", { type: "button" }, this.whole ? "Show fewer" : "Show all").onclick = () => {
        this.whole = !this.whole;
        this.show();
      };
    }
  }
}

const listings = Object.fromEntries(
  [...document.querySelectorAll("table")].map((table) => [table.closest("section").id, new Listing(table)]),
);

function choose(node) {
  chosen = node;
  byId("search").value = node === null ? "" : names[node];
  byId("whole").hidden = node === null;
  draw();
  describe();
  Object.values(listings).forEach((listing) => listing.show());
}

function matches() {
  const text = byId("search").value.trim().toLowerCase();
  return names.flatMap((name, node) => (text && name.toLowerCase().includes(text) ? [node] : []));
}

names.forEach((name) => add(byId("names"), "option", { value: name }));
byId("threshold").oninput = draw;
byId("whole").onclick = () => choose(null);
byId("search").oninput = ({ target: { value } }) => {
  if (!value || names.includes(value)) return choose(value ? names.indexOf(value) : null);
  const found = new Set(matches());
  for (const group of document.querySelectorAll(".node")) {
    group.classList.toggle("matched", found.has(Number(group.dataset.node)));
  }
};
byId("search").onkeydown = ({ key, target }) => {
  if (key === "Enter" && !names.includes(target.value) && matches().length) choose(matches()[0]);
};
choose(null);
