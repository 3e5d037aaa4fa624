// An optional beep, for as long as an alarm is unacknowledged or the page is not live.

const EVERY_MS = 3000;

export function makeSound(button, isWanted) {
  let audio = null;
  const beep = () => {
    const [tone, volume] = [audio.createOscillator(), audio.createGain()];
    tone.frequency.value = 880;
    volume.gain.value = 0.2;
    tone.connect(volume).connect(audio.destination);
    tone.start();
    tone.stop(audio.currentTime + 0.25);
  };
  // A browser makes no sound before a click, so the choice is not kept for the next visit.
  button.addEventListener("click", () => {
    audio?.close();
    audio = audio ? null : new AudioContext();
    button.setAttribute("aria-pressed", Boolean(audio));
    if (audio) beep();
  });
  setInterval(() => audio && isWanted() && beep(), EVERY_MS);
}
