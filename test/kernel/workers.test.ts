import assert from 'node:assert/strict';
import { WorkerIds } from '../../src/server/workers/worker-ids.js';
import { Steering } from '../../src/server/workers/steering.js';
import { needs } from '../support/needs.js';

describe("the workers' program", () => {
  it('passes the verifier with every feature and the most workers', function () {
    needs(this, 'root');
    const base = { format: 'ietf', sidLength: 2, extraLength: 0, key: Buffer.alloc(16, 1) };
    const cidConfigs = [
      { ...base, id: 0, encoding: 'four-pass', nonceLength: 6 },
      { ...base, id: 1, encoding: 'single-pass', nonceLength: 14, extraLength: 1 },
    ];
    const sids = Array.from({ length: 1024 }, (_, n) => ({ configId: 0, sid: Buffer.of(n >> 8, n) }));
    const roster = new WorkerIds(
      { name: 'site', protocols: ['quic'], cidFormat: 'ietf', cidConfigs, proxyProtocol: true },
      { name: 'web', sids: [...sids, { configId: 1, sid: Buffer.of(0, 1) }] },
    );
    const steering = Steering.load({ namespace: 0, address: '192.0.2.21', port: 443, ifindex: 0 }, roster);
    assert.equal(steering.program.name, 'quiclb_workers');
    steering.close();
  });
});
