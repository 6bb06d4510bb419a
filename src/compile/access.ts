// `allow` and `deny` as the trees of bpf/balancer/access/rules.h, which says how they are read.

import type { Access } from '../config/model.js';
import {
  digitsOfKey,
  familyOfKey,
  lengthOfKey,
  unpackPrefixes,
  type PrefixKey,
} from '../config/values/prefix-list.js';
import type { MapContents } from './contents.js';
import type { SlottedService } from './slots.js';

/** `struct access_node`. Trees have too many nodes to be written through the BTF. */
export const ACCESS_NODE = {
  size: 64,
  offsets: {
    children: 0,
    by_second_word: 4,
    shift: 5,
    denies_below: 6,
    denies_above: 7,
    first_word: 8,
    edges: 16,
  },
} as const;
const LEAF_EDGES = 6;
/** Leaves are about half full, so that few overflow into a further level. */
const EDGES_PER_CHILD = 4;
const LEAST_CHILDREN = 4;
/** Fewer children than this stay in the CPU's caches. */
const LEAST_CHILDREN_FOR_SIEVE = 2048;
/** `ACCESS_SIEVE_SHIFT`: a sieve has 16 cells for each child. */
export const SIEVE_SHIFT = 4n;
const ONES = 2n ** 64n - 1n;
const LAST_ADDRESS = 2n ** 128n - 1n;

/** The verdict changes after each of these addresses. IPv4 takes the first 32 of the 128 bits. */
interface Edges {
  readonly deniesFirst: boolean;
  readonly words: readonly [BigUint64Array, BigUint64Array];
}

export interface AccessTrees {
  readonly map: MapContents;
  /** For each service, its roots for IPv4 and IPv6. Undefined: it has no rules. */
  readonly roots: readonly (readonly number[] | undefined)[];
}

export function compileAccess(services: readonly SlottedService[]): AccessTrees {
  const forest = new Forest();
  const built: { access: Access; roots: number[] }[] = [];
  const roots = services.map(({ service: { access } }) => {
    if (!access) return undefined;
    const alike = built.find(
      (each) =>
        each.access.allow?.packed === access.allow?.packed &&
        each.access.deny?.packed === access.deny?.packed,
    );
    if (alike) return alike.roots;
    const lists = [unpackPrefixes(access.allow), unpackPrefixes(access.deny)];
    const trees = [4, 6].map((family) => {
      const [allow, deny] = lists.map((keys) => keys.filter((key) => familyOfKey(key) === family));
      return forest.add(edgesOf(allow, deny, access.allow !== undefined));
    });
    built.push({ access, roots: trees });
    return trees;
  });
  return { map: forest.contents(), roots };
}

/** Both lists are sorted, so a prefix comes before those inside it, and a denial after an equal permission. */
function edgesOf(allow: readonly PrefixKey[], deny: readonly PrefixKey[], deniesOthers: boolean): Edges {
  const edges: bigint[] = [];
  let [deniesFirst, denies] = [deniesOthers, deniesOthers];
  const from = (address: bigint, verdict: boolean): void => {
    if (verdict === denies || address > LAST_ADDRESS) return;
    denies = verdict;
    if (address === 0n) deniesFirst = verdict;
    else if (edges.at(-1) === address - 1n) edges.pop();
    else edges.push(address - 1n);
  };

  const open: { end: bigint; outside: boolean }[] = [];
  const closeUpTo = (address: bigint): void => {
    while (open.length > 0 && open[open.length - 1].end <= address) {
      const [{ end, outside }] = open.splice(-1);
      from(end, outside);
    }
  };
  for (let a = 0, d = 0; a < allow.length || d < deny.length;) {
    const isDenial = a === allow.length || (d < deny.length && deny[d] < allow[a]);
    const key = isDenial ? deny[d++] : allow[a++];
    const start = BigInt(`0x${digitsOfKey(key).padEnd(32, '0')}`);
    closeUpTo(start);
    open.push({ end: start + (1n << BigInt(128 - lengthOfKey(key))), outside: denies });
    from(start, isDenial);
  }
  closeUpTo(LAST_ADDRESS);

  const words = [new BigUint64Array(edges.length), new BigUint64Array(edges.length)] as const;
  edges.forEach((edge, index) => {
    words[0][index] = edge >> 64n;
    words[1][index] = edge;
  });
  return { deniesFirst, words };
}

class Forest {
  private nodes = Buffer.alloc(ACCESS_NODE.size);
  /** Node 0 stands for no rules. */
  private count = 1;

  /** Returns the root. */
  add(edges: Edges): number {
    const root = this.allocate(1);
    this.write(root, edges, 0, edges.words[0].length);
    return root;
  }

  contents(): MapContents {
    const raw = this.nodes.subarray(0, this.count * ACCESS_NODE.size);
    return { struct: 'access_node', size: this.count, entries: new Map(), raw };
  }

  private allocate(count: number): number {
    this.count += count;
    const octets = this.count * ACCESS_NODE.size;
    if (octets > this.nodes.length) this.nodes = Buffer.concat([this.nodes], 2 * octets);
    return this.count - count;
  }

  /** Sets the bit of each cell that has no edge and is allowed. Returns the sieve's first node. */
  private addSieve(edges: BigUint64Array, shift: bigint, cells: number, deniesFirst: boolean): number {
    const sieve = this.allocate(Math.ceil(cells / 8 / ACCESS_NODE.size));
    const bits = this.nodes.subarray(sieve * ACCESS_NODE.size);
    const cellOf = (edge: number): number => Number((edges[edge] - edges[0]) >> shift);
    for (let edge = deniesFirst ? 0 : 1; edge < edges.length; edge += 2) {
      const end = edge + 1 < edges.length ? cellOf(edge + 1) : cells;
      for (let cell = cellOf(edge) + 1; cell < end; cell++) bits[cell >> 3] |= 1 << (cell & 7);
    }
    return sieve;
  }

  /** Makes `node` decide for the addresses that only the edges from `first` up to `end` divide. */
  private write(node: number, edges: Edges, first: number, end: number): void {
    const { offsets } = ACCESS_NODE;
    const at = node * ACCESS_NODE.size;
    const [high, low] = edges.words;
    const bySecondWord = end > first && high[first] === high[end - 1] && low[first] !== ONES;
    const values = bySecondWord ? low : high;
    this.nodes[at + offsets.denies_below] = Number(edges.deniesFirst) ^ (first & 1);
    this.nodes[at + offsets.denies_above] = Number(edges.deniesFirst) ^ (end & 1);
    if (bySecondWord) {
      this.nodes[at + offsets.by_second_word] = 1;
      this.nodes.writeBigUInt64LE(high[first], at + offsets.first_word);
    }

    let isLeaf = end - first <= LEAF_EDGES;
    for (let edge = first; isLeaf && !bySecondWord && edge < end; edge++) isLeaf = low[edge] === ONES;
    if (isLeaf) {
      this.nodes.fill(0xff, at + offsets.edges, at + ACCESS_NODE.size);
      for (let edge = first; edge < end; edge++)
        this.nodes.writeBigUInt64LE(values[edge], at + offsets.edges + 8 * (edge - first));
      return;
    }

    const least = values[first];
    const span = values[end - 1] - least;
    const bits = Math.ceil(Math.log2(Math.max(LEAST_CHILDREN, (end - first) / EDGES_PER_CHILD)));
    const shift = BigInt(Math.max(0, span.toString(2).length - bits));
    const last = Number(span >> shift);
    const children = this.allocate(last + 1);
    this.nodes.writeUInt32LE(children, at + offsets.children);
    this.nodes[at + offsets.shift] = Number(shift);
    this.nodes.writeBigUInt64LE(least, at + offsets.edges);
    this.nodes.writeBigUInt64LE(BigInt(last), at + offsets.edges + 8);
    if (last + 1 >= LEAST_CHILDREN_FOR_SIEVE && shift >= SIEVE_SHIFT) {
      const cells = (last + 1) << Number(SIEVE_SHIFT);
      const sieve = this.addSieve(
        values.subarray(first, end),
        shift - SIEVE_SHIFT,
        cells,
        this.nodes[at + offsets.denies_below] === 1,
      );
      this.nodes.writeBigUInt64LE(BigInt(sieve), at + offsets.edges + 16);
    }
    for (let child = 0, edge = first; child <= last; child++) {
      const start = edge;
      const limit = least + (BigInt(child + 1) << shift);
      while (edge < end && values[edge] < limit) edge++;
      this.write(children + child, edges, start, edge);
    }
  }
}
