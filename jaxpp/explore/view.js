// The view of a model, as an anywidget module. All text from a model enters as text nodes.

const NOTCHES = 250; // of a slider, at least
const MOST_KEYS = 12; // species that a legend names
const DECADES = 12; // of a logarithmic axis, at most
const PATIENCE = 300; // milliseconds, after which the page says that it still seeks
const MARGIN = { left: 58, right: 12, top: 10, bottom: 40 };
const EXPORTS = {
  figure: ["figure.png", "data:image/png;base64,", (data) => data],
  python: ["view.py", "data:text/plain;charset=utf-8,", encodeURIComponent],
  toml: ["model.toml", "data:text/plain;charset=utf-8,", encodeURIComponent],
};

function make(tag, properties = {}, ...children) {
  const node = document.createElement(tag);
  for (const [key, value] of Object.entries(properties)) {
    if (key.includes("-") || key === "role") node.setAttribute(key, value);
    else node[key] = value;
  }
  node.append(...children);
  return node;
}

const unpacked = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const tidy = (value) => Number(value.toPrecision(12));

/** In all its digits, but short enough for a box. */
const typed = (value) => (String(value).length > 6 && value.toExponential().length <= String(value).length ? value.toExponential().replace("+", "") : value);

function shown(value, digits = 6) {
  if (value === null) return "failed";
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(digits));
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

/** 1, 2 or 5 times a power of ten, and no more than `size`. */
function roundedDown(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return tidy(power * [5, 2, 1].find((first) => first * power <= size * (1 + 1e-9)));
}

/** A box for a number. `take` returns false for one that it refuses. */
function numberBox(label, value, take, className = "") {
  const box = make("input", { type: "text", inputMode: "decimal", value, className, "aria-label": label });
  box.onchange = () => {
    const number = box.value.trim() ? Number(box.value.replace("−", "-")) : NaN;
    box.setAttribute("aria-invalid", !Number.isFinite(number) || take(number) === false);
  };
  return box;
}

function show(node, text) {
  node.textContent = text;
  node.hidden = !text;
}

/** An axis. It keeps its ends while the data fill a good part of it, so that it does not twitch. */
class Axis {
  fit(columns, isLog, isExact = false) {
    let [low, high] = [Infinity, -Infinity];
    for (const value of columns.flat()) {
      if (Number.isFinite(value) && (value > 0 || !isLog)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
    if (low > high) [low, high] = [0.1, 1];
    if (isLog) [low, high] = [Math.max(Math.log10(low), Math.log10(high) - DECADES), Math.log10(high)];
    else if (!isExact) [low, high] = [Math.min(low, 0), Math.max(high, 0) || (low < 0 ? 0 : 1)];
    const fits = isLog === this.isLog && low >= this.low && high <= this.high;
    if (!isExact && fits && high - low > 0.4 * (this.high - this.low)) return;
    this.isLog = isLog;
    this.step = isLog ? Math.ceil((high - low + 0.1) / 6) : roundedDown((high - low) / 3);
    const outward = (end, round) => round((end * (isLog ? 1 : 1.05)) / this.step) * this.step;
    [this.low, this.high] = isExact ? [low, high] : [outward(low, Math.floor), outward(high, Math.ceil)];
    if (this.low === this.high) this.high += this.step;
  }

  share(value) {
    const place = this.isLog ? Math.max(Math.log10(value), -400) : value;
    return Math.min(Math.max((place - this.low) / (this.high - this.low), -50), 50);
  }

  valueAt(share) {
    const place = this.low + share * (this.high - this.low);
    return this.isLog ? 10 ** place : place;
  }

  get ticks() {
    const first = Math.ceil(this.low / this.step - 1e-9);
    const count = Math.floor(this.high / this.step + 1e-9) - first + 1;
    return Array.from({ length: count }, (_, k) => (first + k) * this.step).map((v) => tidy(this.isLog ? 10 ** v : v));
  }
}

class Chart {
  constructor(label) {
    this.canvas = make("canvas", { role: "img", "aria-label": label });
    [this.x, this.y] = [new Axis(), new Axis()];
  }

  across = (value) => MARGIN.left + this.x.share(value) * this.width;
  down = (value) => MARGIN.top + (1 - this.y.share(value)) * this.height;

  /** Clear it and draw its axes. What follows is clipped to them. */
  begin(xName, yName) {
    const [canvas, ratio] = [this.canvas, window.devicePixelRatio || 1];
    [canvas.width, canvas.height] = [canvas.clientWidth * ratio, canvas.clientHeight * ratio];
    this.width = canvas.clientWidth - MARGIN.left - MARGIN.right;
    this.height = canvas.clientHeight - MARGIN.top - MARGIN.bottom;
    const pen = (this.pen = canvas.getContext("2d"));
    const bottom = MARGIN.top + this.height;
    pen.scale(ratio, ratio);
    Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
    const write = (text, x, y, textAlign, room) => Object.assign(pen, { textAlign, fillStyle: "#1c2733" }).fillText(text, x, y, room);
    const rule = (...box) => Object.assign(pen, { fillStyle: "#e6ebf0" }).fillRect(...box);
    for (const tick of this.x.ticks) {
      rule(this.across(tick), MARGIN.top, 1, this.height);
      write(shown(tick, 7), Math.min(this.across(tick), canvas.clientWidth - pen.measureText(shown(tick, 7)).width / 2 - 1), bottom + 12, "center", 56);
    }
    for (const tick of this.y.ticks) {
      rule(MARGIN.left, this.down(tick), this.width, 1);
      write(shown(tick), MARGIN.left - 6, this.down(tick), "right", 38);
    }
    write(xName, MARGIN.left + this.width / 2, bottom + 30, "center", this.width);
    pen.rotate(-Math.PI / 2);
    write(yName, -MARGIN.top - this.height / 2, 7, "center", this.height);
    pen.rotate(Math.PI / 2);
    pen.beginPath();
    pen.rect(MARGIN.left - 6, MARGIN.top - 6, this.width + 12, this.height + 12);
    pen.clip();
  }

  trace(xs, ys) {
    this.pen.beginPath();
    xs.forEach((x, k) => Number.isNaN(x + ys[k]) || this.pen.lineTo(this.across(x), this.down(ys[k])));
  }

  line(xs, ys, colour, asPoints) {
    if (asPoints) return this.dots(xs, ys, colour, 3);
    this.trace(xs, ys);
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: 1.5 }).stroke();
  }

  band(xs, lows, highs, colour) {
    this.trace([...xs, ...[...xs].reverse()], [...lows, ...[...highs].reverse()]);
    Object.assign(this.pen, { fillStyle: colour, globalAlpha: 0.15 }).fill();
    this.pen.globalAlpha = 1;
  }

  dots(xs, ys, colour, size) {
    this.pen.fillStyle = colour;
    xs.forEach((x, k) => this.pen.fillRect(this.across(x) - size / 2, this.down(ys[k]) - size / 2, size, size));
  }

  circle(x, y, isFilled) {
    this.pen.beginPath();
    this.pen.arc(this.across(x), this.down(y), 4.5, 0, 2 * Math.PI);
    Object.assign(this.pen, { fillStyle: isFilled ? "black" : "white", strokeStyle: "black", lineWidth: 1.5 }).fill();
    this.pen.stroke();
  }

  /** The values under a click; null outside the axes. */
  pointAt(event) {
    const shares = [(event.offsetX - MARGIN.left) / this.width, 1 - (event.offsetY - MARGIN.top) / this.height];
    if (!shares.every((share) => share >= 0 && share <= 1)) return null;
    return [this.x.valueAt(shares[0]), this.y.valueAt(shares[1])].map((value) => Number(value.toPrecision(3)));
  }
}

/** A parameter's slider, with boxes for its value and its two ends. */
class Slider {
  constructor(given, old, moved) {
    // After the file was saved, what the hand has set stays unless the file has changed it.
    const { value, low, high } = old && old.given.value === given.value ? old : given;
    Object.assign(this, { given, name: given.name, value, low, high });
    const setter = (key, isAllowed) => (number) => {
      if (!isAllowed(number)) return false;
      this[key] = number;
      if (key === "value") [this.low, this.high] = [Math.min(this.low, number), Math.max(this.high, number)];
      else this.value = Math.min(Math.max(this.value, this.low), this.high);
      this.refresh();
      moved(this.name);
    };
    this.boxes = {
      value: numberBox(`value of ${this.name}`, value, setter("value", () => true)),
      low: numberBox(`lowest ${this.name}`, low, setter("low", (number) => number < this.high), "end"),
      high: numberBox(`highest ${this.name}`, high, setter("high", (number) => number > this.low), "end"),
    };
    this.handle = make("input", { type: "range", "aria-label": this.name });
    this.handle.oninput = () => setter("value", () => true)(tidy(Number(this.handle.value)));
    const title = make("label", {}, this.name, this.boxes.value);
    this.node = make("div", { className: "slider" }, title, this.boxes.low, this.handle, this.boxes.high);
    this.refresh();
  }

  refresh() {
    const step = this.given.is_whole ? 1 : roundedDown((this.high - this.low) / NOTCHES);
    Object.assign(this.handle, { min: this.low, max: this.high, step, value: this.value });
    for (const [key, box] of Object.entries(this.boxes)) {
      box.value = typed(this[key]);
      box.removeAttribute("aria-invalid");
    }
  }
}

/** The verdict or the diagram: asked for by a button, which then cancels it. */
class Errand {
  constructor(kind, label, view) {
    Object.assign(this, { kind, label, view, id: null });
    this.button = make("button", { onclick: () => (this.id === null ? this.ask() : this.drop()) }, label);
    this.text = make("pre", { hidden: true, "aria-live": "polite", className: kind });
  }

  ask() {
    this.drop();
    this.along = this.view.along.value;
    this.id = this.view.tell(this.kind, { along: this.along });
    this.button.textContent = `Cancel the ${this.kind}`;
    show(this.text, "Working on it. The sliders can be moved meanwhile.");
  }

  take(answer) {
    this.id = null;
    this.button.textContent = this.label;
    show(this.text, answer.text);
  }

  drop() {
    if (this.id !== null) this.view.channel.send({ type: "cancel", what: this.kind });
    this.take({ text: "" });
  }
}

class View {
  constructor(channel, parent) {
    Object.assign(this, { channel, sliders: [], starts: [], points: [], count: 0, own: Math.random().toString(36) });
    this.series = new Chart("The first orbit over time. The table below has its numbers.");
    this.portrait = new Chart("The phase portrait. The table below has its numbers.");
    this.verdict = new Errand("verdict", "Who survives?", this);
    this.diagram = new Errand("diagram", "Bifurcation diagram", this);
    parent.append(this.built());
    this.portrait.canvas.onclick = (event) => this.addOrbit(this.portrait.pointAt(event));
    new ResizeObserver(() => this.draw()).observe(this.pictures);
  }

  built() {
    const part = (key, ...rest) => (this[key] = make(...rest));
    const row = (...children) => make("div", { className: "row" }, ...children);
    const button = (text, onclick) => make("button", { onclick }, text);
    const redraw = () => this.draw();
    const exported = (kind) => () => this.tell(kind, { plane: this.plane.map((i) => this.about.species[i]), log: this.log.checked });
    this.axes = ["across", "up"].map((way) => make("select", { "aria-label": `variable ${way}`, onchange: () => this.turn() }));
    this.typed = ["across", "up"].map((way) => numberBox(`start ${way}`, "", (number) => Number.isFinite(number)));
    for (const box of this.typed) box.placeholder = "start";
    this.lengthBox = numberBox("length of the run", "", (number) => number > 0 && void ((this.length = number), this.ask()));
    const controls = make("div", { className: "controls" },
      part("panel", "div"),
      part("note", "p", { className: "note" }),
      row(make("label", {}, "run for ", this.lengthBox), make("label", {}, part("log", "input", { type: "checkbox", onchange: redraw }), " logarithmic"), button("Reset", () => this.reset())),
      row(this.verdict.button),
      row(this.diagram.button, make("label", {}, "along ", part("along", "select", { "aria-label": "parameter of the diagram" }))),
      row(button("Figure", exported("figure")), button("Python", exported("python")), button("Model file", exported("toml"))),
    );
    const plane = part("planar", "div", { className: "portrait" },
      this.portrait.canvas,
      part("caption", "p", { className: "note" }),
      row(this.axes[0], this.typed[0], this.axes[1], this.typed[1]),
      row(button("Add orbit", () => this.addOrbit(this.typed.map((box) => parseFloat(box.value)))), button("Clear orbits", () => this.setStarts([]))),
    );
    const pictures = make("div", { className: "pictures" },
      part("status", "p", { className: "problem status", role: "status", hidden: true }),
      part("pictures", "div", {},
        make("div", { className: "charts" }, make("div", {}, this.series.canvas, part("keys", "div", { className: "row note" })), plane),
        make("div", { className: "scrolls", tabIndex: 0, role: "region", "aria-label": "numbers" }, part("table", "table")),
        part("remark", "p", { className: "note" }),
      ),
      this.verdict.text,
      part("picture", "div", { className: "diagram", hidden: true }, part("image", "img", { alt: "The bifurcation diagram, described below." }), part("mark", "div", { className: "mark" })),
      this.diagram.text,
      part("link", "a", { hidden: true }),
      part("code", "pre", { hidden: true, className: "code", tabIndex: 0 }),
    );
    return make("div", { className: "jaxpp" },
      part("title", "h1", {}, "Compiling…"),
      part("problem", "p", { className: "problem file", role: "alert", hidden: true }),
      make("div", { className: "columns" }, controls, pictures),
    );
  }

  get plane() {
    return this.about.has_portrait ? this.axes.map((select) => select.selectedIndex) : [];
  }

  /** Send the whole state. Returns the id that the answer will have. */
  tell(type, more = {}) {
    const bySlider = (read) => Object.fromEntries(this.sliders.map((one) => [one.name, read(one)]));
    const id = `${this.own} ${++this.count}`;
    const [values, ranges] = [bySlider((one) => one.value), bySlider((one) => [one.low, one.high])];
    this.channel.send({ type, id, version: this.about.version, values, ranges, length: this.length, starts: this.starts, ...more });
    return id;
  }

  ask() {
    this.latest = this.tell("view");
    this.fade();
  }

  /** The pictures are out of date if a value has moved, or while a saved file is loaded. */
  fade(isLoading = this.isLoading) {
    this.isLoading = isLoading;
    this.pictures.classList.toggle("stale", Boolean(isLoading) || this.pictures.dataset.shown !== this.latest);
  }

  moved(name) {
    this.verdict.drop();
    if (name !== this.diagram.along) this.dropDiagram();
    this.placeMark();
    this.link.hidden = this.code.hidden = true;
    this.ask();
  }

  dropDiagram() {
    this.diagram.drop();
    this.picture.hidden = true;
  }

  setStarts(starts) {
    this.starts = starts.slice(1 - this.about.most_orbits);
    this.ask();
  }

  addOrbit(point) {
    if (!point || !point.every(Number.isFinite)) return;
    this.setStarts([...this.starts, Object.fromEntries(this.plane.map((i, k) => [this.about.species[i], point[k]]))]);
  }

  turn() {
    Object.assign(this.portrait, { x: new Axis(), y: new Axis() });
    this.draw();
  }

  reset() {
    Object.assign(this, { sliders: [], starts: [], length: null });
    this.takeModel(this.about);
  }

  takeModel(about) {
    const [old, before] = [new Map(this.sliders.map((one) => [one.name, one])), this.about];
    const options = (names) => names.map((name) => make("option", { value: name }, name));
    if (!before || JSON.stringify(before.species) !== JSON.stringify(about.species)) {
      Object.assign(this, { starts: [], frame: null });
      this.axes.forEach((select, k) => (select.replaceChildren(...options(about.species)), (select.selectedIndex = k)));
      this.log.checked = Boolean(about.levels);
    }
    this.about = about;
    this.lengthBox.value = this.length ||= about.length;
    this.sliders = about.sliders.map((given) => new Slider(given, old.get(given.name), (name) => this.moved(name)));
    this.panel.replaceChildren(...this.sliders.map((one) => one.node));
    this.along.replaceChildren(...options(this.sliders.map((one) => one.name)));
    this.diagram.button.disabled = !this.sliders.length;
    this.planar.hidden = !about.has_portrait;
    show(this.title, about.name);
    show(this.note, about.note);
    this.moved(null);
  }

  takeFrame(frame) {
    const size = this.about.species.length;
    const columns = (text) => {
      const flat = unpacked(text);
      return this.about.species.map((_, i) => Array.from({ length: flat.length / size }, (_, k) => flat[k * size + i]));
    };
    const [t, bandT] = [frame.t, frame.band_t].map((times) => times?.map((time) => time + frame.t0));
    this.frame = { ...frame, t, bandT, orbits: frame.orbits.map(columns), cloud: frame.cloud && columns(frame.cloud), band: frame.band?.map(columns) };
    this.points = [];
    clearTimeout(this.seeking);
    this.seeking = setTimeout(() => show(this.remark, "Seeking the equilibria…"), PATIENCE);
    show(this.status, frame.notes.join("\n"));
    this.draw();
    this.pictures.dataset.shown = frame.id;
    this.fade();
  }

  colourOf(i) {
    const { levels, colours } = this.about;
    if (!levels) return colours[i % colours.length];
    const share = Math.max(levels[i] - 1, 0) / Math.max(...levels.map((level) => level - 1), 1);
    return `hsl(${90 + 190 * share} 65% ${45 - 15 * share}%)`;
  }

  draw() {
    if (!this.frame || this.pictures.clientWidth === 0) return;
    this.drawSeries();
    if (this.about.has_portrait) this.drawPortrait();
    this.fillTable();
  }

  drawSeries() {
    const [chart, { t, bandT, orbits, band }, { species, levels, is_map }] = [this.series, this.frame, this.about];
    chart.x.fit([t], false, true);
    chart.y.fit([...orbits[0], ...(band?.flat() ?? [])], this.log.checked);
    chart.begin("time", species.length > 1 ? "" : species[0]);
    species.forEach((_, i) => band && chart.band(bandT, band[0][i], band[1][i], this.colourOf(i)));
    species.forEach((_, i) => chart.line(t, orbits[0][i], this.colourOf(i), is_map));
    const keys = species.length > MOST_KEYS ? [] : species.map((name, i) => this.key(name, this.colourOf(i)));
    const words = [levels && "Producers are green, and the top is violet.", band && "Bands hold 90% of the cloud."];
    const hidden = species.filter((_, i) => this.log.checked && orbits[0][i].some((value) => value < 0));
    if (hidden.length) words.push(`A logarithmic axis cannot show where ${hidden.join(" or ")} is negative.`);
    this.keys.replaceChildren(...keys, words.filter(Boolean).join(" "));
  }

  key(text, colour) {
    const key = make("span", { className: "key" }, text);
    key.style.setProperty("--colour", colour);
    return key;
  }

  drawPortrait() {
    const [chart, { t, orbits, cloud }, [i, j], colours] = [this.portrait, this.frame, this.plane, this.about.orbit_colours];
    const seen = (k) => [...orbits.map((orbit) => orbit[k]), cloud?.[k] ?? []];
    chart.x.fit(seen(i), this.log.checked);
    chart.y.fit(seen(j), this.log.checked);
    chart.begin(this.about.species[i], this.about.species[j]);
    orbits.forEach((orbit, number) => {
      chart.line(orbit[i], orbit[j], colours[number], this.about.is_map);
      chart.dots([orbit[i][0]], [orbit[j][0]], colours[number], 7);
    });
    if (cloud) chart.dots(cloud[i], cloud[j], "rgb(0 114 178 / 55%)", 4);
    for (const { y, stable } of this.points) chart.circle(y[i], y[j], stable);
    const dots = cloud ? `Blue dots: ${cloud[0].length} starts, at t = ${shown(t.at(-1))}. ` : "";
    const circles = this.about.has_equilibria ? "Circles: equilibria, filled if stable. " : "";
    this.caption.textContent = `${dots}${circles}Click to start an orbit.`;
  }

  fillTable() {
    const { t, starts, ends } = this.frame;
    const row = (label, values, className) =>
      make("tr", { className }, make("th", { scope: "row" }, label), ...values.map((value) => make("td", {}, shown(value))));
    this.table.replaceChildren(
      make("tr", {}, make("td"), ...this.about.species.map((name) => make("th", { scope: "col" }, name))),
      ...starts.flatMap((start, k) => [
        row(this.key(`orbit ${k + 1} at t = ${shown(t[0])}`, this.about.orbit_colours[k]), start, "start"),
        row(this.key(`orbit ${k + 1} at t = ${shown(t.at(-1))}`, this.about.orbit_colours[k]), ends[k], "end"),
      ]),
      ...this.points.map((point) => row(point.kind, point.y, "equilibrium")),
    );
  }

  placeMark() {
    const slider = this.sliders.find((one) => one.name === this.diagram.along);
    if (this.picture.hidden || !slider) return;
    const [[low, high], [left, right, top, bottom]] = [this.drawn.span, this.drawn.box];
    const [share, percent] = [(slider.value - low) / (high - low), (part) => `${100 * part}%`];
    this.mark.hidden = share < 0 || share > 1;
    Object.assign(this.mark.style, { left: percent(left + share * (right - left)), top: percent(top), height: percent(bottom - top) });
  }

  takeExport({ kind, data }) {
    show(this.code, kind === "figure" ? "" : data);
    this.link.hidden = !kind;
    if (!kind) return;
    const [download, prefix, encode] = EXPORTS[kind];
    Object.assign(this.link, { download, href: prefix + encode(data), textContent: `Save ${download}` });
    if (kind === "figure") this.link.click();
    else this.code.scrollIntoView({ block: "nearest" });
  }

  /** An answer to a state that has since changed is dropped. */
  hear(message) {
    const { type, id } = message;
    if (type === "model") this.takeModel(message);
    else if (type === "loading") this.fade(true);
    else if (type === "problem") (show(this.problem, message.text), this.fade(false));
    else if (type === "export") this.takeExport(message);
    else if (type === "verdict" && id === this.verdict.id) this.verdict.take(message);
    else if (type === "diagram" && id === this.diagram.id) {
      this.diagram.take(message);
      this.picture.hidden = !message.image;
      if (message.image) [this.drawn, this.image.src] = [message, `data:image/png;base64,${message.image}`];
      this.placeMark();
    } else if (id !== this.latest) return;
    else if (type === "frame") this.takeFrame(message);
    else if (type === "refusal") show(this.status, message.text);
    else if (type === "equilibria") {
      clearTimeout(this.seeking);
      this.points = message.points;
      show(this.remark, message.note);
      this.draw();
    }
  }
}

function render({ model, el }) {
  const view = new View(model, el);
  const hear = (message) => view.hear(message);
  model.on("msg:custom", hear);
  model.send({ type: "hello" });
  return () => model.off("msg:custom", hear);
}

export default { render };
