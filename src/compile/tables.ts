// The sizes of the state tables (bpf/balancer/state). `table_size` is the number of flows that they hold.

export const WAYS = 16;
/** For each set. Proven flows may fill 13 of its entries, and do not spread quite evenly. */
const FLOWS_IN_SET = 12;

/** Each row has four records. */
const FLOWS_IN_PORT_ROW = 2;
/** The last row of a search lies this far behind the first: see bpf/balancer/nat/ports.h. */
const PORT_ROW_REACH = 16 + 7 * 17;

/** How long the packets of one handshake are kept together, and its admission lasts. */
export const HANDSHAKE_SECONDS = 15;
const HANDSHAKE_SETS = 16_384;
/** How long a 4-tuple's packets follow its search, counted from the start. After that it can have another. */
export const SEARCH_RECORD_SECONDS = 4;
/** A record's id must fit in 16 bits. */
const SEARCH_SETS = 4096;
/** As in bpf/balancer/layouts/common.h. */
const SEARCH_PREFIXES = 2 ** 16;
const OPENINGS = 2 ** 17;
const SIGHTING_ROWS = 2 ** 19;
const DEBT_SETS = 2 ** 16;
const ANSWERED_SYNS = 2 ** 17;
const SERVICE_SLOTS = 8200;

export interface TableSizes {
  readonly flow_tags: number;
  readonly flows: number;
  readonly spliced_flows: number;
  readonly cookie_states: number;
  readonly answered_syns: number;
  readonly nat_ports: number;
  readonly learned_cids: number;
  readonly exceptions: number;
  readonly openings: number;
  readonly handshakes: number;
  readonly admissions: number;
  readonly searches: number;
  readonly search_prefixes: number;
  readonly recent_initials: number;
  readonly source_debts: number;
}

/** The sets of one protocol's flows. Those of TCP follow those of QUIC in the same maps. */
export function flowSets(tableSize: number): number {
  return Math.ceil(tableSize / FLOWS_IN_SET);
}

/** The rows of the map `nat_ports` in which a search may begin. */
export function portRows({ nat_ports }: TableSizes): number {
  return Math.max(0, nat_ports - PORT_ROW_REACH);
}

/**
 * The entries of each map. One that no feature uses has a single entry, and so takes no memory.
 * No size depends on the services or servers, since a reload that changes one must copy the tables.
 */
export function tableSizes(tableSize: number, features: ReadonlySet<string>): TableSizes {
  const sets = flowSets(tableSize);
  const protocols = features.has('tcp') ? 2 : 1;
  const usedBy = (size: number, ...users: string[]): number =>
    users.some((user) => features.has(user)) ? size : 1;
  return {
    flow_tags: protocols * sets,
    flows: protocols * sets * WAYS,
    spliced_flows: usedBy(sets * WAYS, 'splice'),
    cookie_states: usedBy(SERVICE_SLOTS, 'splice'),
    answered_syns: usedBy(ANSWERED_SYNS, 'splice'),
    nat_ports: usedBy((protocols * tableSize) / FLOWS_IN_PORT_ROW + PORT_ROW_REACH, 'nat', 'dnat'),
    learned_cids: usedBy(sets, 'learn'),
    exceptions: usedBy(tableSize / WAYS, 'join'),
    openings: usedBy(OPENINGS, 'join'),
    handshakes: HANDSHAKE_SETS,
    admissions: usedBy(HANDSHAKE_SETS, 'retry'),
    searches: usedBy(SEARCH_SETS, 'search'),
    search_prefixes: usedBy(SEARCH_PREFIXES, 'search', 'join'),
    recent_initials: usedBy(SIGHTING_ROWS, 'retry'),
    source_debts: usedBy(DEBT_SETS, 'limit'),
  };
}
