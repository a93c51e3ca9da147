"use strict";
// Dots overlap, and a finger covers several. A press that may mean more than one scan lists them.
const FINGER_RADIUS_PIXELS = 12;
const choice = Object.assign(document.createElement("div"), {className: "choice"});
let press = null;  // a tap's click is moved by the browser to a link nearby, and its press is not

function dotsUnder(plot, {clientX, clientY, pointerType}) {
  const reach = pointerType === "mouse" ? 1 : FINGER_RADIUS_PIXELS;
  return [...plot.querySelectorAll(".point, .outlier")]
    .map(dot => {
      const {x, y, width} = dot.getBoundingClientRect(), radius = width / 2;
      return {dot, radius, distance: Math.hypot(x + radius - clientX, y + radius - clientY)};
    })
    .filter(({radius, distance}) => distance <= radius + reach)
    .sort((one, other) => one.distance - other.distance)
    .map(({dot}) => dot);
}

function offer(dots, {pageX, pageY}) {
  choice.replaceChildren(...dots.map(dot => {
    const link = Object.assign(document.createElement("a"), {textContent: dot.textContent});
    if (dot.closest("a")) link.href = dot.closest("a").getAttribute("href");
    return link;
  }));
  choice.style.left = 0;
  document.body.append(choice);
  choice.style.top = `${pageY + FINGER_RADIUS_PIXELS}px`;
  choice.style.left = `${Math.min(pageX, document.body.clientWidth - choice.offsetWidth - 8)}px`;
  choice.scrollIntoView({block: "nearest"});
}

document.addEventListener("pointerdown", event => { press = event; });
document.addEventListener("keydown", event => event.key === "Escape" && choice.remove());
document.addEventListener("click", event => {
  if (!choice.contains(event.target)) choice.remove();
  const plot = event.target.closest(".plot"), byKeyboard = !event.detail;
  if (!plot || byKeyboard) return;
  const dots = dotsUnder(plot, press);
  if (dots.length === 1 && dots[0].closest("a")?.contains(event.target)) return;
  event.preventDefault();
  if (dots.length) offer(dots, press);
});
