// A TCP client that cannot be served is told, as its own kernel sees it.
import assert from 'node:assert/strict';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { needs } from '../support/needs.js';
import { serviceOf, startEchoes, write } from './echoes.js';
import { connectTcp, startTcpEchoes, type TcpClient } from './tcp-echoes.js';

describe('a TCP client that cannot be served', function () {
  let lab;

  afterEach(() => lab?.net.close());

  for (const [forward, family, mode] of [
    ['nat', 4, 'generic'],
    ['gue', 6, 'native'],
  ]) {
    it(`gets a reset over ${forward} and IPv${family}, in ${mode} mode`, async function () {
      needs(this, ...LAB_TOOLS, 'nft');
      lab = new Lab({ forward: 'l2', servers: 3 });
      startEchoes(lab);
      const echoes = startTcpEchoes(lab);
      const service = serviceOf(lab, { protocols: ['quic', 'tcp'], forward, family });
      write(lab, { services: [service] });
      if (forward === 'gue') await lab.decap();
      const agent = await lab.attach(['--mode', mode]);
      await until('verdicts', async () =>
        (await lab.status()).services[0].servers.every(({ health }) => health?.reason === 'answered'),
      );

      const clients: TcpClient[] = [];
      while (clients.length < 60) clients.push(await connectTcp(lab, family));
      const of = (number) => clients.filter(({ server }) => server === number);
      const areReset = (number) =>
        until(`resets for web-${number}`, () => of(number).every(({ error }) => error === 'ECONNRESET'));

      // Its clients only wait.
      write(lab, { services: [{ ...service, servers: service.servers.slice(1) }] });
      await lab.run('reload', 'eth0');
      await areReset(1);

      lab.servers[1].exec(
        'nft',
        'table inet test { chain input { type filter hook input priority 0; meta l4proto tcp drop; }; }',
      );
      await agent.line('web-2 of web fails');
      for (const { socket } of of(2)) socket.write('x');
      await areReset(2);

      for (const name of ['web-2', 'web-3']) await lab.run('drain', 'eth0', name);
      assert.equal((await connectTcp(lab, family)).server, 'ECONNREFUSED');

      for (const { socket } of of(3)) socket.write('x');
      await until('the other connections to go on', () => echoes[2].received === of(3).length);
      assert.deepEqual(
        of(3).filter(({ error }) => error),
        [],
      );
    });
  }
});
