// On the audio thread: turns the microphone's samples into frames of 20 ms at 16 kHz.

const RATE = 16_000;
const FRAME = 320;

class Capture extends AudioWorkletProcessor {
  frame = new Int16Array(FRAME);
  filled = 0;
  previous = 0;
  /** Where the next output lies, in input samples after `previous`. */
  offset = 0;

  /** @param {Float32Array[][]} inputs */
  process(inputs) {
    for (const sample of inputs[0]?.[0] ?? []) {
      for (; this.offset < 1; this.offset += sampleRate / RATE) {
        this.push(this.previous + (sample - this.previous) * this.offset);
      }
      this.offset -= 1;
      this.previous = sample;
    }
    return true;
  }

  /** @param {number} sample */
  push(sample) {
    this.frame[this.filled++] = Math.max(-1, Math.min(1, sample)) * 0x7fff;
    if (this.filled === FRAME) {
      this.port.postMessage(this.frame);
      this.filled = 0;
    }
  }
}

registerProcessor("capture", Capture);
