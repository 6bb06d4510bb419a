// Reads the tables of state version 2, which release 0.2.0 made. Their layouts are fixed, so they stand here.

import { translates } from '../../config/model.js';
import type { Owner } from '../flow-owners.js';
import { enumerator } from '../layouts.js';
import { jiffies, withMemory, wordsOf } from '../leases.js';
import { EntryWriter, listenSlotsOf } from './entry-writer.js';
import { fold, type MigrationContext, type OldTables } from './old-tables.js';

const FLOW = {
  size: 64,
  client: 0,
  service: 16,
  lastHop: 32,
  ports: 40,
  portRecord: 44,
  natSource: 48,
  witness: 52,
  natPort: 56,
  latestServer: 58,
  cidLength: 60,
  flags: 61,
  evidence: 62,
  tcpState: 63,
};
const GRADE = { filling: 1, closed: 4, spare: 5 };
const FLAG = { secondary: 1, shared: 2, opaque: 4, sawHandshake: 8, anonymous: 16, tcp: 32 };
/** Says what `witness` holds. */
const EVIDENCE = { settled: 0, serverScid: 2, clientIsn: 4 };
const TCP = { clientFin: 1, serverFin: 2, closed: 4, timeWait: 8, hasTimestamp: 16, narrowPath: 32 };

/** Each is four words: a tag, the low bits of the last use, a server's id, and three octets of a note below a grade. */
class LeasesV2 {
  readonly count: number;
  private readonly words: Uint32Array;
  private readonly now = jiffies();

  constructor(
    readonly memory: Buffer,
    private readonly staleBefore: number,
  ) {
    this.words = wordsOf(memory);
    this.count = this.words.length / 4;
  }

  serverId(id: number): number {
    return this.words[4 * id + 2];
  }

  grade(id: number): number {
    return this.words[4 * id + 3] >>> 24;
  }

  todaysGrade(id: number): number {
    const grade = this.grade(id);
    return enumerator(
      'grade',
      grade >= GRADE.spare ? 'GRADE_PROVEN' : grade === GRADE.closed ? 'GRADE_NONE' : 'GRADE_UNPROVEN',
    );
  }

  idle(id: number): number {
    const idle = (this.now - this.words[4 * id + 1]) >>> 0;
    return idle > 0xff000000 ? 0 : idle;
  }

  used(id: number): number {
    return this.now - this.idle(id);
  }

  digestOf(id: number, more = 0): number {
    if (this.grade(id) <= GRADE.filling) return 0;
    const key = fold(fold(more, this.words[4 * id]), this.serverId(id));
    return fold(key, (this.grade(id) << 1) | Number(this.used(id) < this.staleBefore)) | 1;
  }
}

export const tablesV2: OldTables = (context, visit) => {
  const { previous, owners, recentTicks, staleBefore } = context;
  const maps = ['flow_leases', 'flows', 'learned_cids'].map((name) => previous.map(name));
  withMemory(maps, (leaseMemory, flows, cidMemory) => {
    const [leases, words] = [new LeasesV2(leaseMemory, staleBefore), wordsOf(flows)];
    const converter = new FlowConverter(context, leases, flows);
    const protocolOf = (id: number): 'tcp' | 'quic' =>
      flows[id * FLOW.size + FLOW.flags] & FLAG.tcp ? 'tcp' : 'quic';
    const isLive = (id: number): boolean =>
      leases.idle(id) < (owners.withId(leases.serverId(id))?.idleTicks[protocolOf(id)] ?? 0);
    const word = (id: number, offset: number): number => words[(id * FLOW.size + offset) / 4];
    visit('flows', {
      count: leases.count,
      // The last octet counts packets in a QUIC flow, and would have every busy one copied again.
      digestOf: (id) =>
        leases.grade(id) &&
        leases.digestOf(
          id,
          fold(
            fold(word(id, FLOW.portRecord), word(id, FLOW.natPort)),
            word(id, FLOW.cidLength) << (protocolOf(id) === 'tcp' ? 0 : 8),
          ),
        ),
      convert(id) {
        const keepsSocket = protocolOf(id) === 'quic' && flows[id * FLOW.size + FLOW.flags] & FLAG.shared;
        const flow = isLive(id) || keepsSocket ? converter.convert(id) : undefined;
        return flow && [protocolOf(id) === 'tcp' ? 'IMPORT_TCP_FLOW' : 'IMPORT_QUIC_FLOW', flow];
      },
      inUseBy: (id) =>
        leases.grade(id) >= GRADE.spare && leases.idle(id) < recentTicks && isLive(id)
          ? protocolOf(id)
          : undefined,
    });

    const [cids, record] = [new LeasesV2(cidMemory, staleBefore), new EntryWriter('record')];
    const key = Buffer.alloc(8);
    visit('learned_cids', {
      count: cids.count,
      digestOf: (id) => cids.digestOf(id),
      convert(id) {
        if (cids.idle(id) >= (owners.withId(cids.serverId(id))?.idleTicks.quic ?? 0)) return undefined;
        // The tag and the note hold 56 bits of the hash between them.
        cidMemory.copy(key, cidMemory.copy(key, 0, 16 * id, 16 * id + 4), 16 * id + 12, 16 * id + 15);
        record.begin(cids.used(id), 0, cids.todaysGrade(id)).copy('key', key, 0, 8);
        return ['IMPORT_LEARNED_CID', record.number('learned_cid.server', 4, cids.serverId(id)).octets];
      },
    });
  });
};

class FlowConverter {
  private readonly flow = new EntryWriter('flow');
  private readonly listenSlotAt: ReturnType<typeof listenSlotsOf>;
  private readonly idsBySlot: ReadonlyMap<number, number>;

  constructor(
    private readonly context: MigrationContext,
    private readonly leases: LeasesV2,
    private readonly flows: Buffer,
  ) {
    this.listenSlotAt = listenSlotsOf(context.next);
    this.idsBySlot = new Map(
      context.previous.services.flatMap(({ servers }) => servers.map(({ slot, id }) => [slot, id])),
    );
  }

  convert(id: number): Buffer | undefined {
    const { leases, flows } = this;
    const at = id * FLOW.size;
    const isAnonymous = flows[at + FLOW.flags] & FLAG.anonymous;
    const listenSlot = isAnonymous ? 0 : this.listenSlotAt(flows, at + FLOW.service);
    if (!isAnonymous && listenSlot === 0) return undefined;

    this.flow
      .begin(leases.used(id), 0, leases.todaysGrade(id))
      .copy('client', flows, at + FLOW.client, 16)
      .copy('last_hop', flows, at + FLOW.lastHop, 8)
      .copy('client_port', flows, at + FLOW.ports, 4)
      .copy('port_record', flows, at + FLOW.portRecord, 4)
      .copy('nat_source', flows, at + FLOW.natSource, 4)
      .copy('nat_port', flows, at + FLOW.natPort, 2)
      .number('listen_address', 2, listenSlot)
      .number('server', 4, leases.serverId(id));
    const owner = this.context.owners.withId(leases.serverId(id));
    if (flows[at + FLOW.flags] & FLAG.tcp) this.addTcp(at, sawReplies(owner));
    else this.addQuic(id, at, sawReplies(owner));
    return this.flow.octets;
  }

  private addQuic(id: number, at: number, sawReplies: boolean): void {
    const { flow, flows, leases } = this;
    const [flags, evidence] = [flows[at + FLOW.flags], flows[at + FLOW.evidence]];
    const isReal = evidence === EVIDENCE.settled && (sawReplies || leases.grade(id) >= GRADE.spare);
    const state = isReal
      ? 'QUIC_ESTABLISHED'
      : evidence === EVIDENCE.serverScid
        ? 'QUIC_ANSWERED'
        : 'QUIC_NEW';
    const flagIf = (old: number, name: string): number => (flags & old ? enumerator('quic_flag', name) : 0);
    flow
      .number('lease.state', 1, enumerator('quic_state', state))
      .copy('quic.cid_length', flows, at + FLOW.cidLength, 1)
      .number(
        'quic.flags',
        1,
        flagIf(FLAG.secondary, 'QUIC_SECONDARY') |
          flagIf(FLAG.opaque, 'QUIC_OPAQUE') |
          flagIf(FLAG.sawHandshake, 'QUIC_SAW_HANDSHAKE'),
      );
    if (evidence === EVIDENCE.settled) flow.copy('quic.last_cid', flows, at + FLOW.witness, 2);
    if (evidence === EVIDENCE.serverScid) flow.copy('quic.challenge', flows, at + FLOW.witness, 4);
    if (flags & FLAG.shared) {
      const latest = this.idsBySlot.get(flows.readUInt16LE(at + FLOW.latestServer));
      flow.number('quic.default_server', 4, latest ?? leases.serverId(id));
    }
  }

  private addTcp(at: number, sawReplies: boolean): void {
    const { flow, flows } = this;
    const [bits, witness] = [flows[at + FLOW.tcpState], flows.readUInt32LE(at + FLOW.witness)];
    const state = tcpStateOf(bits, flows[at + FLOW.evidence], sawReplies);
    flow
      .number('lease.state', 1, enumerator('tcp_state', state))
      .number('tcp.is_path_narrow', 1, Number((bits & TCP.narrowPath) !== 0));
    if (state === 'TCP_SYN_SENT') flow.number('tcp.client_next', 4, (witness + 1) >>> 0);
    else if (bits & TCP.hasTimestamp) flow.number('tcp.last_timestamp', 4, witness);
    else if (sawReplies && state !== 'TCP_TAKEN_OVER') flow.number('tcp.client_next', 4, witness);
  }
}

function sawReplies(owner?: Owner): boolean {
  return owner !== undefined && translates(owner.slotted.service.forward);
}

function tcpStateOf(bits: number, evidence: number, sawReplies: boolean): string {
  if (bits & TCP.timeWait) return 'TCP_TIME_WAIT';
  // Under direct return, the client's FIN was taken for the end.
  if (bits & TCP.closed) return sawReplies ? 'TCP_CLOSED' : 'TCP_HALF_CLOSED';
  if (evidence === EVIDENCE.clientIsn) return 'TCP_SYN_SENT';
  if (evidence !== EVIDENCE.settled) return 'TCP_TAKEN_OVER';
  if (bits & TCP.serverFin) return 'TCP_FIN_WAIT';
  return bits & TCP.clientFin ? 'TCP_CLOSE_WAIT' : 'TCP_ESTABLISHED';
}
