// What `reload --dry-run` foretells, against what the reload then does to the same connections.
import assert from 'node:assert/strict';
import { endingConnections } from '../../src/balancer/observe/ending.js';
import { parseConfig } from '../../src/config/index.js';
import { formatEndpoint } from '../../src/config/values/address.js';
import { ACK, RST } from '../../testbed/tcp-frames.js';
import { TcpConnection } from '../support/actors/tcp-connection.js';
import { times } from './deployments.js';
import { balancers, CLIENT, FAMILIES, serverAddress, VIP } from './setup.js';

const MODES = ['nat', 'dnat', 'l2', 'ipip', 'gue'];

describe('the connections that a reload would end', () => {
  const load = balancers();

  for (const family of FAMILIES) {
    const at = (port: number) => formatEndpoint({ address: VIP[family], port });
    const servers = [1, 2].map((n) => ({ name: `web-${n}`, address: serverAddress(family, n) }));
    const conf = ({ nat_source, ...settings }: Record<string, unknown>) => ({
      table_size: 65536,
      nat_source,
      services: [{ name: 'web', listen: at(443), protocols: ['quic', 'tcp'], servers, ...settings }],
    });

    async function check(before: Record<string, unknown>, after: Record<string, unknown>, cause?: RegExp) {
      const lb = load(conf(before).services);
      if (before.nat_source) lb.reload(conf(before));
      const connections = times(24, () => new TcpConnection(lb, family).open());
      new TcpConnection(lb, family).open().send(RST);
      const seenAs = (each) => `${each.where} ${each.seen.destination}`;
      const seen = connections.map(seenAs);
      const lines = await endingConnections(lb.balancer, parseConfig(JSON.stringify(conf(after))).config);

      lb.reload(conf(after));
      const ended = connections.filter(
        (each, n) => !each.send(ACK).outcome.startsWith('forward') || seenAs(each) !== seen[n],
      );
      const what = JSON.stringify([before, after, lines]);
      assert.deepEqual(
        lines.map((line) => Number(/up to (\d+)/.exec(line)[1])),
        cause ? [ended.length] : [],
        what,
      );
      if (cause) assert.match(lines[0], cause);
      else assert.equal(ended.length, 0, what);
    }

    it(`are those whose server would see other addresses, over IPv${family}`, async () => {
      for (const [index, from] of MODES.entries()) {
        const to = MODES[(index + 1) % MODES.length];
        const ends = from.endsWith('nat') || to.endsWith('nat');
        await check(
          { forward: from },
          { forward: to },
          ends ? new RegExp(`from ${from} to ${to}$`) : undefined,
        );
      }
      const [source, other] =
        family === 4 ? ['192.0.2.64/28', '192.0.2.96/28'] : ['2001:db8:5::/124', '2001:db8:6::/124'];
      await check({ nat_source: source }, { nat_source: other }, family === 6 ? /nat_source/ : undefined);
    });

    it(`are those that lose their server, port, protocol or access, over IPv${family}`, async () => {
      const forward = family === 4 ? 'nat' : 'l2';
      for (const [after, cause] of [
        [{ servers: [servers[0]] }, /service web: server web-2 is removed/],
        [{ listen: at(444) }, /"listen"/],
        [{ protocols: ['quic'] }, /no longer has tcp/],
        [{ deny: CLIENT[family] }, /denied/],
        [
          {
            name: 'www',
            listen: [at(80), at(443)],
            servers: servers.map((each) => ({ ...each, down: true })),
          },
        ],
      ] as [object, RegExp?][])
        await check({ forward }, { forward, ...after }, cause);
    });
  }
});
