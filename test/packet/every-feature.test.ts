import assert from 'node:assert/strict';
import { enumerator, layouts } from '../../src/balancer/layouts.js';
import { canSplice } from '../../src/config/model.js';
import { BpfMap } from '../../src/kernel/bpf/map.js';
import { encodeCid } from '../../src/quic/cid/index.js';
import { longHeader, shortHeader } from '../../testbed/frames.js';
import { firstServerOf, joinService } from './joined.js';
import { balancers, fromClient, serverAddress, service, VIP } from './setup.js';

// Kernels count one program very differently, and refuse it at a million. Room is left for those that no test boots.
const MAX_VERIFIED_INSTRUCTIONS = 400_000;
// Linux 6.12 and earlier refuse a program that names more, even in code that cannot run.
const MAX_USED_MAPS = 64;

// Each set of features leaves other code, so that a verifier can accept the largest and refuse a smaller one.
describe('the program with few features on', () => {
  const load = balancers();

  for (const settings of [{}, { forward: 'l2' }, { protocols: ['quic', 'tcp'] }, { deny: '192.0.2.3' }]) {
    it(`loads and forwards with ${JSON.stringify(settings)}`, () => {
      const lb = load(service(settings));
      const [{ cidConfigs, servers }] = lb.balancer.config.services;
      const cid = encodeCid(cidConfigs[0], servers[2].sids[0].sid, Buffer.alloc(cidConfigs[0].nonceLength));
      assert.equal(lb.serverOf(lb.send(fromClient(shortHeader(cid)))), serverAddress(4, 3));
    });
  }
});

describe('the program with every feature on', function () {
  const load = balancers();

  function loadsAndForwards(modes, featuresLeftOut = 0) {
    const key = '0f'.repeat(16);
    const cid_configs = [6, 14, 5].map((nonce_len, conf_id) => ({
      conf_id,
      sid_len: 2,
      nonce_len,
      key: conf_id < 2 ? key : undefined,
    }));
    const retry = { mode: 'active', token_format: 'no-shared-state' };
    const virtual = { unfinishedChecksums: true, vlans: [5] };
    const lb = load(
      [
        ...modes.map((forward, index) =>
          service({
            listen: [`${VIP[4]}:${index + 1}`, `${VIP[4]}:${index + 1}00-${index + 1}99`],
            reply_to: 'route',
            protocols: ['quic', 'tcp'],
            forward,
            cid_configs,
            retry: { ...retry, tcp: canSplice(forward) },
            limit: { new_per_source: 100 },
            deny: '192.0.2.3',
            routes: [{ server_name: 'example.com' }],
            ...(forward === 'join' && { tunnel: { key } }),
            proxy_protocol: forward === 'nat' && 'v2',
          }),
        ),
        { listen: `${VIP[4]}:53`, protocols: ['udp'], forward: modes[0], servers: [serverAddress(4, 9)] },
      ],
      {
        weaklyOrdered: true,
        links: [
          virtual,
          { ...virtual, native: false },
          { ...virtual, native: false, loopback: true, relays: true },
        ],
      },
    );

    // Linux reports the count from 5.16 on.
    for (const { verifiedInstructions = 0 } of lb.balancer.links.map(({ program }) => program))
      assert.ok(verifiedInstructions < MAX_VERIFIED_INSTRUCTIONS, `${verifiedInstructions} were verified`);

    assert.ok(lb.balancer.links[0].program.mapIds.length <= MAX_USED_MAPS);
    const constants = lb.balancer.links[0].program.mapIds.map((id) => BpfMap.open(id));
    const rodata = constants.find(({ name }) => name.endsWith('.rodata')).lookup(0);
    constants.forEach((map) => map.close());
    const settings = layouts().variable('settings');
    assert.equal(
      settings.decode(rodata, settings.offset).features,
      2 ** layouts().enum('feature').size - 1 - featuresLeftOut,
    );

    assert.equal(
      lb.serverOf(lb.send(fromClient(Buffer.alloc(30), { destinationPort: 53 }))),
      serverAddress(4, 9),
    );
    lb.balancer.config.services.forEach(({ cidConfigs, servers }, index) => {
      for (const config of cidConfigs) {
        const cid = encodeCid(config, servers[2].sids[0].sid, Buffer.alloc(config.nonceLength, index));
        assert.equal(
          lb.serverOf(lb.send(fromClient(shortHeader(cid), { destinationPort: index + 1 }))),
          serverAddress(4, 3),
        );
      }
    });
  }

  it('loads for native, generic and loopback links, and forwards in every mode', () =>
    loadsAndForwards(['nat', 'dnat', 'l2', 'ipip', 'gue', 'join'])).timeout(600_000);

  it('does so with direct return alone, where the fast path is compiled differently', () => {
    const ofNat = ['NAT', 'DNAT', 'PROXY', 'SPLICE', 'SEARCH', 'JOIN'].map((name) =>
      enumerator('feature', `FEATURE_${name}`),
    );
    loadsAndForwards(
      ['l2', 'ipip', 'gue'],
      ofNat.reduce((all, bit) => all | bit),
    );
  }).timeout(600_000);
});

describe("a joined server's programs", () => {
  const load = balancers();

  it("load, and take the balancer's packet", () => {
    const settings = joinService(4, 1, { listen: [`${VIP[4]}:443`, `${VIP[4]}:500-599`] });
    const server = firstServerOf(settings);
    const opening = longHeader({ version: 0x0a0a0a0a, dcid: Buffer.alloc(8), rest: Buffer.alloc(1200) });
    try {
      assert.ok(server.delivers(load(settings).send(fromClient(opening)).frame));
    } finally {
      server.close();
    }
  }).timeout(600_000);
});
