// Real quiche connections that pass the Retry service and then migrate.
import assert from 'node:assert/strict';
import { endpoint, VIP } from '../../testbed/addresses.js';
import { runExampleClient, startExampleServer } from '../../testbed/examples.js';
import { Lab } from '../../testbed/lab.js';
import { needs } from '../support/needs.js';

const KEY = '8f95f09245765f80256934e50c66207f';
const CASES = [
  { family: 4, token_format: 'shared-state', forward: 'nat', proxy_protocol: true },
  {
    family: 6,
    token_format: 'nginx-quic-lb',
    forward: 'nat',
    proxy_protocol: true,
    cid_format: 'nginx-quic-lb',
  },
  { family: 6, token_format: 'no-shared-state', forward: 'nat' },
  { family: 4, token_format: 'shared-state', forward: 'l2' },
  // The tunnel has the other family, so the library must listen on an address that the file does not give.
  { family: 6, serverFamily: 4, token_format: 'shared-state', forward: 'join', tunnel: { key: KEY } },
];

describe('the example servers behind the Retry service', () => {
  let lab;
  beforeEach(function () {
    needs(this, 'root', 'ip', 'ethtool', 'openssl');
  });
  afterEach(() => lab?.net.close());

  for (const { family, serverFamily = family, token_format, ...settings } of CASES) {
    const how = `${settings.forward}${settings.proxy_protocol ? ' with the PROXY header' : ''}`;
    it(`serve migrating clients: ${token_format}, ${how}, IPv${family}`, async () => {
      lab = new Lab({ forward: settings.forward, links: { client: { addresses: 2 } } });
      const [from, moveTo] = lab.client.addresses.map((pair) => pair[family]);
      const service = endpoint(VIP[family], 443);
      const servers = lab.servers.map(({ name, address }, n) => ({
        name,
        address: address[serverFamily],
        sid: `002${n + 1}`,
      }));
      const file = lab.configure({
        services: [
          {
            listen: service,
            ...settings,
            cid_configs: [{ conf_id: 1, sid_len: 2, nonce_len: 5, key: KEY }],
            servers,
            retry: { mode: 'active', token_format, keys: [{ seq: 0, key: KEY, iv: KEY.slice(0, 24) }] },
          },
        ],
      });

      const logs = await Promise.all(
        lab.servers.map((host) => startExampleServer(lab.net, host, file, host.name)),
      );
      if (settings.forward === 'join') await lab.join();
      await lab.attach();

      const options = `--size 100000 --connections 8 --from ${from} --move migrate --move-to ${moveTo}`;
      const results = await runExampleClient(lab.client, service, ...options.split(' '));
      assert.deepEqual(
        results.map(({ error, retried, migrated }) => ({ error, retried, migrated })),
        Array(8).fill({ error: undefined, retried: true, migrated: true }),
      );
      // The server adopted the Retry's SCID, and learned who the client is wherever it can.
      const [{ server, paths }] = results;
      const accepted = JSON.parse(
        await logs[servers.findIndex(({ name }) => name === server)].line(paths[0].cid),
      );
      const hidden = settings.forward === 'nat' && !settings.proxy_protocol;
      assert.deepEqual(
        [accepted.retried, accepted.client.address],
        [true, hidden ? lab.balancer.address[family] : from],
      );
    });
  }
});
