// The 3D view. It draws into a depth buffer of its own, so it needs no WebGL.
"use strict";
(() => {
  const data = JSON.parse(document.getElementById("points").textContent);
  const canvas = document.getElementById("view");
  const context = canvas.getContext("2d");
  const { width, height } = canvas;
  const image = context.createImageData(width, height);
  const depths = new Float32Array(width * height);
  const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));

  const clouds = data.clouds.map(({ low, step, xyz, rgb }) => ({
    xyz: Float32Array.from(new Uint16Array(bytes(xyz).buffer), (v, k) => low[k % 3] + v * step),
    rgb: bytes(rgb),
  }));
  const home = { turn: data.turn, tilt: data.tilt, zoom: data.zoom, x: 0, y: 0 };
  let camera = { ...home };
  let state = data.first;
  let isWaiting = false;

  function drawPoints(shown) {
    const scale = height * camera.zoom;
    const count = shown.reduce((sum, cloud) => sum + cloud.xyz.length / 3, 0);
    const size = Math.max(2, Math.min(7, Math.round((1.3 * scale) / Math.sqrt(count))));
    const [cosTurn, sinTurn] = [Math.cos(camera.turn), Math.sin(camera.turn)];
    const [cosTilt, sinTilt] = [Math.cos(camera.tilt), Math.sin(camera.tilt)];
    depths.fill(-Infinity);
    image.data.fill(255);
    for (const { xyz, rgb } of shown) {
      for (let k = 0; k < xyz.length; k += 3) {
        const right = xyz[k] * cosTurn + xyz[k + 1] * sinTurn;
        const away = xyz[k + 1] * cosTurn - xyz[k] * sinTurn;
        const left = Math.floor(width / 2 + (right + camera.x) * scale);
        const top = Math.floor(height / 2 - (away * sinTilt + xyz[k + 2] * cosTilt + camera.y) * scale);
        if (left < 0 || top < 0 || left + size > width || top + size > height) continue;
        const depth = (xyz[k + 2] * sinTilt - away * cosTilt) * scale;
        const shade = rgb.length === 3 ? 0 : k;
        for (let row = top; row < top + size; row++) {
          for (let pixel = row * width + left, end = pixel + size; pixel < end; pixel++) {
            if (depth <= depths[pixel]) continue;
            depths[pixel] = depth;
            for (let c = 0; c < 3; c++) image.data[4 * pixel + c] = rgb[shade + c];
          }
        }
      }
    }
    return size;
  }

  // Eye-dome lighting (Boucheny 2009): a pixel is dimmed by as much as its neighbours stand out.
  function shadeByDepth(reach) {
    const steps = [-reach, reach, -reach * width, reach * width];
    for (let pixel = reach * width; pixel < depths.length - reach * width; pixel++) {
      if (depths[pixel] === -Infinity) continue;
      let behind = 0;
      for (const step of steps) behind += Math.max(0, depths[pixel + step] - depths[pixel]);
      const light = 0.45 + 0.6 / (1 + behind / (8 * reach));
      for (let c = 0; c < 3; c++) image.data[4 * pixel + c] *= light;
    }
  }

  function draw() {
    isWaiting = false;
    shadeByDepth(drawPoints(data.states[state][1].map((number) => clouds[number])));
    context.putImageData(image, 0, 0);
  }

  function redraw() {
    camera.tilt = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, camera.tilt));
    camera.zoom = Math.max(0.1, Math.min(200, camera.zoom));
    if (!isWaiting) requestAnimationFrame(draw);
    isWaiting = true;
  }

  const buttons = data.states.map(([label], number) => {
    const button = document.createElement("button");
    button.textContent = label;
    button.addEventListener("click", () => show(number));
    return document.getElementById("states").appendChild(button);
  });

  function show(number) {
    state = number;
    buttons.forEach((button, own) => button.setAttribute("aria-pressed", own === number));
    for (const legend of document.querySelectorAll(".keys")) {
      legend.hidden = legend.dataset.state !== buttons[number].textContent;
    }
    draw();
  }

  let last = null;
  canvas.addEventListener("pointerdown", (event) => {
    last = event;
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("lostpointercapture", () => (last = null));
  canvas.addEventListener("pointermove", (event) => {
    if (!last) return;
    const across = (event.clientX - last.clientX) / canvas.clientHeight;
    const down = (event.clientY - last.clientY) / canvas.clientHeight;
    if (event.shiftKey) {
      camera.x += across / camera.zoom;
      camera.y -= down / camera.zoom;
    } else {
      camera.turn -= 3 * across;
      camera.tilt += 3 * down;
    }
    last = event;
    redraw();
  });
  // Until the view is clicked, the wheel scrolls the page past it.
  canvas.addEventListener("wheel", (event) => {
    if (document.activeElement !== canvas) return;
    event.preventDefault();
    camera.zoom *= event.deltaY < 0 ? 1.15 : 1 / 1.15;
    redraw();
  }, { passive: false });
  canvas.addEventListener("dblclick", () => {
    camera = { ...home };
    redraw();
  });
  const keys = {
    ArrowLeft: () => (camera.turn += 0.1),
    ArrowRight: () => (camera.turn -= 0.1),
    ArrowUp: () => (camera.tilt -= 0.1),
    ArrowDown: () => (camera.tilt += 0.1),
    "+": () => (camera.zoom *= 1.25),
    "-": () => (camera.zoom /= 1.25),
  };
  canvas.addEventListener("keydown", (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    keys[event.key]();
    redraw();
  });
  show(state);
})();
