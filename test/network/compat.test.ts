// A quick part of the table in docs/reference/compatibility.md. `scripts/long-run.sh compat` runs it all.
import assert from 'node:assert/strict';
import { Cells } from '../compat/cells.js';
import { curl, ngtcp2Client, quicheClient } from '../compat/clients.js';
import { FEATURES } from '../compat/features.js';
import { isPairsFault } from '../compat/rates.js';
import { quicheServer } from '../compat/servers/examples.js';
import { tunedNginx } from '../compat/servers/nginx.js';
import { ngtcp2Server } from '../compat/servers/stock.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';

const featureNamed = (name) => FEATURES.find((feature) => feature.name === name);

const ROWS = [
  { server: tunedNginx, client: curl, features: ['Transfer', 'Retry'] },
  {
    server: ngtcp2Server,
    client: ngtcp2Client,
    features: ['Resumption', 'Key update', 'Version negotiation', '5% loss', 'NAT rebinding'],
  },
  { server: quicheServer, client: quicheClient, features: ['0-RTT', 'Migration'] },
] as const;

describe('a failure in the compatibility table', () => {
  const times = (count, message = 'timed out') => Array(count).fill(message);
  const isExcused = (balanced, alone) => isPairsFault({ tries: 6, balanced, alone });

  it("is the pair's if it fails about as often alone", () => {
    assert.ok(
      isExcused(times(6), times(6)) && isExcused(times(3), times(1)) && isExcused(times(6), times(3)),
    );
  });

  it("is the balancer's if the pair fails alone clearly less often, or in another way", () => {
    assert.ok(!isExcused(times(6), times(2)) && !isExcused(times(5), times(1)) && !isExcused(times(1), []));
    assert.ok(!isExcused([...times(5), 'reset'], times(6)));
  });
});

describe('real clients and servers', function () {
  this.timeout(300_000);
  let debian, cells: Cells;

  before(async function () {
    needs(this, 'root', 'nft', 'tcpdump', 'tshark', '/dev/net/tun');
    debian = await trixie(this);
  });

  function against(server) {
    before(() => void (cells = new Cells(debian, server)));
    after(() => cells?.close());
  }

  for (const { server, client, features } of ROWS) {
    describe(`${client.name} to ${server.name}`, () => {
      against(server);
      for (const name of features) {
        it(name, async () => {
          assert.deepEqual(await cells.decide(client, featureNamed(name)), { verdict: 'passed' });
        });
      }
    });
  }

  describe('the evidence', () => {
    against(ngtcp2Server);

    it('shows no feature in a plain download', async () => {
      const special = FEATURES.filter(({ name }) => !['Handshake', 'Transfer', 'Drain'].includes(name));
      const verify = async (evidence) => {
        if (evidence.rig.setup.forward !== 'none') {
          const stranger = { ...evidence, up: [{ client: '203.0.113.99:1' }] };
          await assert.rejects(async () => featureNamed('Drain').verify(stranger), /not listed/);
        }
        for (const feature of special)
          assert.throws(() => feature.verify(evidence), assert.AssertionError, feature.name);
      };
      const plain = { ...featureNamed('Handshake'), verify };
      assert.deepEqual(await cells.decide(ngtcp2Client, plain), { verdict: 'passed' });
    });
  });
});
