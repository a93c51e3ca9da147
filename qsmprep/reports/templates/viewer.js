"use strict";
const UNNAMED_OUTLINE = ["#3fd0ff", "regions"];  // for volumes of releases that stored no colours
const MASK_COLOUR = "#ff3b30";
const PIXELS = 640;
// A wheel's notch is longer and counts as one slice. A trackpad sends a few pixels at a time.
const SCROLL_PIXELS_A_SLICE = 40;
const SLICES_BY_KEY = {ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1, PageUp: 10, PageDown: -10};

async function unpack(text, Kind) {
  const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"));
  return new Kind(await new Response(stream).arrayBuffer());
}

async function start(viewer) {
  const data = JSON.parse(viewer.querySelector("script").textContent);
  const chi = await unpack(data.chi, Uint8Array);
  const mask = await unpack(data.mask, Uint8Array);
  const labels = data.labels ? await unpack(data.labels, Uint16Array) : null;
  const control = name => viewer.querySelector(`[name=${name}]`);
  const canvas = viewer.querySelector("canvas"), pen = canvas.getContext("2d");
  const slider = control("slice"), strides = [data.shape[1] * data.shape[2], data.shape[2], 1];
  const places = data.shape.map(length => length >> 1);
  const ppm = level => (level - data.zero) * data.step_ppm;
  const outlines = data.outlines ?? (data.names ?? []).map(() => UNNAMED_OUTLINE);
  const marker = viewer.querySelector(".marker");
  let axis, down, across, rows, columns, pointed = null, scrolled = 0;
  const at = (row, column) =>
    places[axis] * strides[axis] + (rows - 1 - row) * strides[down] + column * strides[across];

  function outline(volume, colourOf) {
    const width = canvas.width / columns, height = canvas.height / rows;
    const label = (row, column) =>
      row < 0 || column < 0 || row >= rows || column >= columns ? 0 : volume[at(row, column)];
    for (let row = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++) {
        const own = label(row, column), x = column * width, y = row * height;
        if (!own) continue;
        const edge = (other, ...box) => {
          if (other === own) return;
          pen.fillStyle = colourOf(own);
          pen.fillRect(...box.map(Math.round));
        };
        edge(label(row - 1, column), x, y, width, 1);
        edge(label(row + 1, column), x, y + height - 1, width, 1);
        edge(label(row, column - 1), x, y, 1, height);
        edge(label(row, column + 1), x + width - 1, y, 1, height);
      }
    }
  }

  function draw() {
    places[axis] = Number(slider.value);
    const [low, high] = data.window_ppm.map(end => end * control("window").value);
    const image = new ImageData(columns, rows);
    for (let pixel = 0; pixel < rows * columns; pixel++) {
      const level = chi[at(Math.floor(pixel / columns), pixel % columns)];
      const grey = 255 * (ppm(level) - low) / (high - low);
      image.data.set(level ? [grey, grey, grey, 255] : [10, 16, 48, 255], 4 * pixel);
    }
    const plane = Object.assign(document.createElement("canvas"), {width: columns, height: rows});
    plane.getContext("2d").putImageData(image, 0, 0);
    pen.imageSmoothingEnabled = false;
    pen.drawImage(plane, 0, 0, canvas.width, canvas.height);
    if (control("mask").checked) outline(mask, () => MASK_COLOUR);
    if (labels && control("labels").checked) outline(labels, own => outlines[own - 1][0]);
    const sides = axis === 2 ? "back on the left" : "left on the left";
    control("place").value = `Slice ${places[axis] + 1} of ${data.shape[axis]}, ${sides}; ` +
      `black is ${low.toPrecision(2)} and white ${high.toPrecision(2)} ppm.`;
    describe();
  }

  function turn() {
    axis = Number(control("plane").value);
    [down, across] = [0, 1, 2].filter(other => other !== axis);
    [rows, columns] = [data.shape[down], data.shape[across]];
    const sizes_mm = [columns * data.voxel_mm[across], rows * data.voxel_mm[down]];
    [canvas.width, canvas.height] = sizes_mm.map(mm => Math.ceil(PIXELS * mm / Math.max(...sizes_mm)));
    slider.max = data.shape[axis] - 1;
    slider.value = places[axis];
    pointed = null;
    draw();
  }

  function describe() {
    marker.hidden = !pointed;
    control("voxel").value = "";
    if (!pointed) return;
    const [row, column] = pointed, voxel = at(row, column);
    marker.style.top = `${100 * (row + 0.5) / rows}%`;
    marker.style.left = `${100 * (column + 0.5) / columns}%`;
    const level = chi[voxel], bound = level === 255 ? "at least " : level === 1 ? "at most " : "about ";
    const value = level ? `${bound}${ppm(level).toFixed(3)} ppm` : "no value";
    control("voxel").value = labels && labels[voxel] ? `${value}, in ${data.names[labels[voxel] - 1]}` : value;
  }

  function point(event) {
    const place = (offset, size, count) => Math.max(0, Math.min(count - 1, Math.floor(offset / size * count)));
    pointed = [place(event.offsetY, canvas.clientHeight, rows), place(event.offsetX, canvas.clientWidth, columns)];
    describe();
  }

  function move(slices) {
    slider.value = places[axis] + slices;
    if (slices) draw();
  }

  // The wheel is the page's until the picture is clicked, and again beyond the first or last slice.
  function scroll(event) {
    const way = -Math.sign(event.deltaY), next = places[axis] + way;
    if (document.activeElement !== canvas || event.ctrlKey || !way || next < 0 || next > slider.max) return;
    event.preventDefault();
    const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? Math.abs(event.deltaY) : Infinity;
    scrolled = (scrolled * way > 0 ? scrolled : 0) + way * Math.min(pixels, SCROLL_PIXELS_A_SLICE);
    move(Math.trunc(scrolled / SCROLL_PIXELS_A_SLICE));
    scrolled %= SCROLL_PIXELS_A_SLICE;
  }

  viewer.addEventListener("input", event => (event.target.name === "plane" ? turn : draw)());
  canvas.addEventListener("pointermove", point);
  canvas.addEventListener("pointerdown", point);
  canvas.addEventListener("pointerleave", event => {
    if (event.pointerType !== "mouse") return;  // a tapped voxel stays, while the finger moves the slider
    pointed = null;
    describe();
    if (!canvas.matches(":focus-visible")) canvas.blur();
  });
  canvas.addEventListener("wheel", scroll, {passive: false});
  canvas.addEventListener("keydown", event => {
    if (event.key === "Escape") canvas.blur();
    if (!(event.key in SLICES_BY_KEY) || event.altKey || event.metaKey) return;
    event.preventDefault();
    move(SLICES_BY_KEY[event.key]);
  });
  for (const [colour, name] of new Map(outlines)) {
    const key = Object.assign(document.createElement("span"), {textContent: name, style: `--key: ${colour}`});
    viewer.querySelector(".legend").append(key, " ");
  }
  control("labels").parentElement.hidden = !labels;
  turn();
  viewer.classList.add("ready");
}

document.querySelectorAll(".viewer").forEach(start);
