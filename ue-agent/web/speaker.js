// Plays the agent's 16 kHz samples without gaps.

const RATE = 16_000;
/** The head start, in seconds, that absorbs the jitter of the socket and of this thread. */
const LEAD = 0.08;
/** Sound that would wait longer is dropped, so that a stall leaves no lasting delay. */
const MAX_LEAD = 2;

export class Speaker {
  #context = new AudioContext({ sampleRate: RATE });
  /** In samples, so that each piece starts exactly where the last ends. */
  #next = 0;

  /** A browser allows this only after a click or a key. */
  turnOn() {
    return this.#context.resume();
  }

  get isOn() {
    return this.#context.state === "running";
  }

  /** @param {Int16Array} samples */
  play(samples) {
    const now = this.#context.currentTime * RATE;
    if (!this.isOn || this.#next > now + MAX_LEAD * RATE) return;
    if (this.#next <= now) this.#next = Math.ceil(now + LEAD * RATE);
    const buffer = new AudioBuffer({ length: samples.length, sampleRate: RATE });
    buffer.copyToChannel(Float32Array.from(samples, (sample) => sample / 0x8000), 0);
    const source = new AudioBufferSourceNode(this.#context, { buffer });
    source.connect(this.#context.destination);
    source.start(this.#next / RATE);
    this.#next += samples.length;
  }
}
