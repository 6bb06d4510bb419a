// Offers clients' packets to a service's servers until the data plane has found their owner (bpf/balancer/search/).
// It knows neither the protocol nor the forwarding mode. The data plane decides which packets come here, within the
// budget, and judges the answers.

/** A pool of up to this many servers is asked at once. */
export const WAVE_SIZE = 64;
/** Answers are taken after so many offers. The owner's need not wait for the rest of its wave, which is then left out. */
const OFFERS_IN_TURN = 8;
/** Time for an answer from within the site, after which the next wave is not needed. */
export const WAVE_GAP_MS = 2;
/** Long enough for a client to repeat a packet on a new path, which takes about a second (RFC 9002, section 6.2.2). */
export const SEARCH_MS = 2000;
/** For each thread. */
export const MAX_HELD_OCTETS = 8 << 20;
/** What a packet costs beside its own octets. */
const PACKET_OVERHEAD = 256;
const SWEEP_MS = 20;
/** How soon held packets follow the verdict. Any later, and their client would take them for lost. */
const RELEASE_MS = 1;

/** The names of `enum search_step`. */
export type Step = 'offer' | 'deliver' | 'refuse';

/** What the data plane says of a packet that needs an owner. */
export interface Request {
  /** The id and the key of the search's record. */
  readonly id: number;
  readonly key: number;
  readonly linkSlot: number;
  readonly serviceSlot: number;
  /** The slot of the server to ask first. */
  readonly likeliest: number;
}

export interface DataPlane {
  /** The slots of all the service's servers, drained ones included. */
  serversOf(serviceSlot: number): readonly number[];
  stateOf(request: Request): 'running' | 'found' | 'ended';
  send(request: Request, frame: Buffer, step: Step, serverSlot: number): void;
}

interface Search {
  readonly request: Request;
  readonly deadline: number;
  /** Packets that some servers have not been offered yet. */
  readonly waiting: Buffer[];
  /** How many servers have been offered the first of them. */
  asked: number;
  /** The latest packet that all have been offered. If nobody owns it, it draws the client's reset. */
  offered?: Buffer;
  /** The servers that have had a waiting packet out of turn, each with that packet. */
  readonly favoured: Map<number, Buffer>;
  /** Packets that are not offered, and wait for the end. */
  readonly held: Buffer[];
}

export class Searcher {
  private readonly searches = new Map<number, Search>();
  /** By the id of its record. */
  private readonly latest = new Map<number, Search>();
  /** Each search with a waiting packet is in one of these, once. */
  private readonly ready: Search[] = [];
  private readonly betweenWaves: { search: Search; until: number }[] = [];
  private readonly holding = new Set<Search>();
  private heldOctets = 0;
  private sweepAt = 0;

  /** Searches outlast a reload, which replaces `plane`. */
  constructor(public plane: DataPlane) {}

  /** Keeps a copy of the frame. */
  take(request: Request, frame: Buffer, now: number): void {
    if (this.plane.stateOf(request) !== 'running') return this.plane.send(request, frame, 'deliver', 0);
    let search = this.searches.get(nameOf(request));
    if (this.heldOctets + costOf(frame) > MAX_HELD_OCTETS) {
      // A search that is under way goes on without this packet, which its client will repeat.
      if (!search) this.plane.send(request, frame, 'refuse', 0);
      return;
    }
    if (!search) {
      search = { request, deadline: now + SEARCH_MS, waiting: [], asked: 0, favoured: new Map(), held: [] };
      this.searches.set(nameOf(request), search);
      this.latest.set(request.id, search);
    }
    if (search.waiting.push(this.copyOf(frame)) === 1) this.ready.push(search);
  }

  /** For a packet beyond those that its search may offer. Such packets leave half of the memory to new searches. */
  hold(request: Request, frame: Buffer): void {
    if (this.plane.stateOf(request) !== 'running') return this.plane.send(request, frame, 'deliver', 0);
    const search = this.searches.get(nameOf(request));
    if (!search || this.heldOctets + costOf(frame) > MAX_HELD_OCTETS / 2) return;
    search.held.push(this.copyOf(frame));
    this.holding.add(search);
  }

  /** This server's first answer looks like an owner's. It gets the client's next packet now, which may draw the proof. */
  favour(id: number, serverSlot: number): void {
    const search = this.latest.get(id);
    const next = search?.waiting[search.offered ? 0 : 1];
    if (!next || search.favoured.has(serverSlot) || this.hasHad(search, next, serverSlot)) return;
    search.favoured.set(serverSlot, next);
    this.plane.send(search.request, next, 'offer', serverSlot);
  }

  /** Sends a few offers, so that the thread's other work is not held up. Returns the milliseconds until it has more. */
  advance(now: number): number {
    if (now >= this.sweepAt) this.sweep(now);
    const { ready, betweenWaves, holding } = this;
    for (const search of holding) if (this.plane.stateOf(search.request) !== 'running') this.end(search);
    while (betweenWaves.length > 0 && betweenWaves[0].until <= now) {
      ready.push(betweenWaves[0].search);
      betweenWaves.shift();
    }
    for (let sent = 0; sent < OFFERS_IN_TURN && ready.length > 0;)
      sent += this.sendOffers(ready.shift() as Search, now);
    if (ready.length > 0) return 0;
    const checkAt = holding.size > 0 ? now + RELEASE_MS : this.searches.size > 0 ? this.sweepAt : Infinity;
    return Math.min(betweenWaves[0]?.until ?? Infinity, checkAt) - now;
  }

  /** Not from Node's pool, of which one small packet would keep a whole slab alive. */
  private copyOf(frame: Buffer): Buffer {
    const copy = Buffer.allocUnsafeSlow(frame.length);
    frame.copy(copy);
    this.heldOctets += costOf(copy);
    return copy;
  }

  private sendOffers(search: Search, now: number): number {
    const { request, waiting } = search;
    if (waiting.length === 0) return 0;
    if (this.plane.stateOf(request) !== 'running') {
      this.end(search);
      return 1;
    }

    const servers = this.plane.serversOf(request.serviceSlot);
    const first = Math.max(0, servers.indexOf(request.likeliest));
    const count = Math.max(0, Math.min(OFFERS_IN_TURN, servers.length - search.asked));
    for (let i = 0; i < count; i++) {
      const slot = servers[(first + search.asked++) % servers.length];
      if (search.favoured.get(slot) !== waiting[0]) this.plane.send(request, waiting[0], 'offer', slot);
    }

    if (search.asked < servers.length && search.asked % WAVE_SIZE > 0) {
      this.ready.unshift(search);
    } else if (search.asked < servers.length) {
      this.betweenWaves.push({ search, until: now + WAVE_GAP_MS });
    } else {
      if (search.offered) this.heldOctets -= costOf(search.offered);
      search.offered = waiting.shift();
      search.asked = 0;
      if (waiting.length > 0) this.ready.push(search);
    }
    return count;
  }

  private hasHad({ request, waiting, asked }: Search, frame: Buffer, serverSlot: number): boolean {
    const servers = this.plane.serversOf(request.serviceSlot);
    const place = servers.indexOf(serverSlot) - Math.max(0, servers.indexOf(request.likeliest));
    return frame === waiting[0] && (place + servers.length) % servers.length < asked;
  }

  private sweep(now: number): void {
    this.sweepAt = now + SWEEP_MS;
    for (const search of this.searches.values())
      if (now >= search.deadline || this.plane.stateOf(search.request) !== 'running') this.end(search);
  }

  /** The owner gets the packets that it may have missed. Without an owner, the hash decides. */
  private end(search: Search): void {
    const { request } = search;
    const [offered, waiting, held] = [
      search.offered ? [search.offered] : [],
      search.waiting.splice(0),
      search.held,
    ];
    for (const frame of [...offered, ...waiting, ...held]) this.heldOctets -= costOf(frame);
    const due =
      this.plane.stateOf(request) === 'found' ? [...waiting, ...held] : [...offered, ...waiting, ...held];
    for (const frame of due) this.plane.send(request, frame, 'deliver', 0);
    this.searches.delete(nameOf(request));
    if (this.latest.get(request.id) === search) this.latest.delete(request.id);
    this.holding.delete(search);
  }
}

function nameOf({ id, key }: Request): number {
  return id * 2 ** 32 + key;
}

function costOf(frame: Buffer): number {
  return frame.length + PACKET_OVERHEAD;
}
