import type { XdpSocket } from '../../kernel/xsk.js';

/** How long one queue may keep the event loop from the others, health checks and metrics. */
const TURN_MS = 2;
/** Under load, frames gather for this long, so that a wake-up and a batch are shared among many. */
const GATHER_MS = 1;

/** Serves a socket from the event loop: asleep in poll while idle, by the clock while busy. */
export class Pump {
  private timer?: NodeJS.Timeout;
  private stopped = false;

  /** `serveBatch` takes one batch from the socket and returns how many frames were in it. */
  constructor(
    private readonly socket: XdpSocket,
    private readonly serveBatch: () => number,
  ) {
    socket.whenReadable(this.turn);
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  private readonly turn = (): void => {
    if (this.stopped) return;
    const deadline = performance.now() + TURN_MS;
    let served = 0;
    let unsent = this.socket.flush();
    for (let count; (count = this.serveBatch()) > 0;) {
      served += count;
      unsent = this.socket.flush();
      if (performance.now() > deadline) return void setImmediate(this.turn);
    }
    if (served > 0 || unsent) this.timer = setTimeout(this.turn, GATHER_MS);
    else this.socket.whenReadable(this.turn);
  };
}
