"use strict";
const [clip, play, scrub, position, brightness] = [
  "clip", "play", "scrub", "position", "brightness",
].map((id) => document.getElementById(id));
const images = JSON.parse(document.getElementById("frames").textContent);
const panels = clip.querySelectorAll(".panels img");
const rateHz = Number(clip.dataset.rateHz);
let timer = null;

function show(index) {
  const frame = Number(clip.dataset.firstFrame) + index;
  scrub.value = index;
  panels.forEach((panel, place) => { panel.src = images[index][place]; });
  position.textContent = `Frame ${frame}` + (rateHz ? ` · ${(frame / rateHz).toFixed(2)} s` : "");
}

function setPlaying(playing) {
  clearInterval(timer);
  const advance = () => show((scrub.valueAsNumber + 1) % images.length);
  timer = playing ? setInterval(advance, 1000 / Number(clip.dataset.playRateHz)) : null;
  play.textContent = playing ? "Pause" : "Play";
}

play.addEventListener("click", () => setPlaying(timer === null));
scrub.addEventListener("input", () => {
  setPlaying(false);
  show(scrub.valueAsNumber);
});
brightness.addEventListener("input", () => clip.style.setProperty("--brightness", brightness.value));
show(0);
