// Tables of today's layout, for a reload that changes their size.

import { enumerator, layouts } from '../layouts.js';
import { withMemory, type Leases } from '../leases.js';
import { firstTcpFlow, Flows, Records } from '../state-tables.js';
import { fold, type OldTables } from './old-tables.js';

export const tablesV3: OldTables = ({ previous, owners, recentTicks, staleBefore }, visit) => {
  const proven = enumerator('grade', 'GRADE_PROVEN');
  const firstTcp = firstTcpFlow(previous.manifest.tableSize);
  const protocolOf = (id: number): 'quic' | 'tcp' => (id < firstTcp ? 'quic' : 'tcp');
  const [clientAt, portsAt, recordAt, defaultAt, spliceAt] = [
    'client',
    'client_port',
    'port_record',
    'quic.default_server',
    'tcp.splice',
  ].map((field) => layouts().struct('flow').offsetOf(field));
  const splicedSize = layouts().struct('spliced_flow').size;
  const maps = ['flows', 'learned_cids', 'spliced_flows'].map((name) => previous.map(name));
  const digestOfLease = (leases: Leases, id: number, key: number): number =>
    fold(
      fold(key, leases.serverId(id)),
      (leases.state(id) << 8) | (leases.grade(id) << 1) | Number(leases.used(id) < staleBefore),
    ) | 1;

  withMemory(maps, (flowMemory, cidMemory, spliceMemory) => {
    const flows = new Flows(flowMemory);
    const entryOf = (id: number): Buffer => {
      const [flow, at] = [flows.entry(id), (id - firstTcp) * splicedSize];
      return id >= firstTcp && flow[spliceAt]
        ? Buffer.concat([flow, spliceMemory.subarray(at, at + splicedSize)])
        : flow;
    };
    const keyOf = (id: number): number =>
      fold(
        fold(fold(fold(0, flows.word(id, clientAt + 12)), flows.word(id, portsAt)), flows.word(id, recordAt)),
        id < firstTcp ? flows.word(id, defaultAt) : flows.word(id, spliceAt - 3) >>> 24,
      );
    // What a QUIC flow knows of its socket can outlast the flow.
    const isNeeded = (id: number): boolean =>
      owners.ofLiveFlow(flows, id, protocolOf(id)) !== undefined ||
      (id < firstTcp && flows.word(id, defaultAt) !== 0);
    visit('flows', {
      count: flows.count,
      digestOf: (id) => flows.used(id) && digestOfLease(flows, id, keyOf(id)),
      convert: (id) =>
        isNeeded(id) ? [id < firstTcp ? 'IMPORT_QUIC_FLOW' : 'IMPORT_TCP_FLOW', entryOf(id)] : undefined,
      inUseBy: (id) =>
        flows.grade(id) === proven &&
        (id >= firstTcp || flows.idle(id) < recentTicks) &&
        owners.ofLiveFlow(flows, id, protocolOf(id))
          ? protocolOf(id)
          : undefined,
    });

    const cids = new Records(cidMemory);
    visit('learned_cids', {
      count: cids.count,
      digestOf: (id) => cids.used(id) && digestOfLease(cids, id, fold(0, cids.shortKey(id))),
      convert: (id) =>
        cids.isLive(id, owners.withId(cids.serverId(id))?.idleTicks.quic ?? 0)
          ? ['IMPORT_LEARNED_CID', cids.entry(id)]
          : undefined,
    });
  });
};
