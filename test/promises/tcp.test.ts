// The kernel's own TCP connections, in every mode and family, while today's code takes over from a release.
// web-1 is drained before the upgrade, so the hash never gives it: whatever stays there was remembered.
import assert from 'node:assert/strict';
import { endpoint } from '../../testbed/addresses.js';
import { holdAddresses, replyThrough } from '../../testbed/forwarding.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { projectRoot as today, until } from '../../testbed/netns.js';
import { RELEASES } from '../../testbed/release.js';
import { needs, needsRelease } from '../support/needs.js';
import { attach, decap, output, SERVER_PORTS, SERVICES } from './every-mode.js';

/** Answers each message with its name and the client's port, as it sees that. */
const SERVER = `
  const { createServer } = await import('node:net');
  const [name, ...ports] = process.argv.slice(1);
  for (const port of ports)
    createServer((socket) => socket.on('data', () => socket.write(name + ' ' + socket.remotePort)))
      .listen(Number(port), () => console.log('listening'));`;

/** Keeps a busy and a silent connection on each server of each service. A reset, or another answer, ends it. */
const CLIENT = `
  const [{ connect }, { once }, { setTimeout: sleep }] = await Promise.all(
    ['net', 'events', 'timers/promises'].map((name) => import('node:' + name)));
  const ask = async (socket) => {
    socket.write('?');
    return String((await once(socket, 'data'))[0]);
  };
  const check = async ({ socket, answer }) => {
    if ((await ask(socket)) !== answer) throw new Error(socket.remoteAddress + ' gave another answer');
  };
  async function onEachServer(address) {
    const found = new Map();
    while (found.size < 2) {
      const socket = connect(443, address);
      const answer = await ask(socket);
      found.set(answer.split(' ')[0], { socket, answer });
    }
    return [...found.values()];
  }
  const open = async () => (await Promise.all(process.argv.slice(1).map(onEachServer))).flat();
  const [busy, silent] = [await open(), await open()];
  let isOver = false;
  process.on('SIGUSR2', () => (isOver = true));
  console.log('open');
  for (; !isOver; await sleep(20)) await Promise.all(busy.map(check));
  await Promise.all([...busy, ...silent].map(check));
  console.log(busy.length + silent.length + ' intact');
  process.exit();`;

// The first release had no TCP.
for (const { commit } of RELEASES.slice(1)) {
  describe(`TCP connections that ${commit} balances`, function () {
    this.timeout(180_000);
    let lab: Lab;
    after(() => lab?.net.close());

    it('stay on their servers and ports through the upgrade, busy or silent', async function () {
      needs(this, ...LAB_TOOLS);
      const release = needsRelease(this, commit);
      lab = new Lab({ services: SERVICES.map(({ address }) => address) });
      lab.configure({
        services: SERVICES.map(({ name, forward, family, address, port }) => ({
          name,
          forward,
          listen: endpoint(address, port),
          protocols: ['tcp'],
          health: false,
          servers: lab.servers.map((host) => ({
            name: host.name,
            address: endpoint(host.address[family], SERVER_PORTS[forward]),
          })),
        })),
      });
      const ports = [...new Set(Object.values(SERVER_PORTS))].map(String);
      const direct = SERVICES.filter(({ forward }) => SERVER_PORTS[forward] === 443);
      const fromDnat = `ipproto 6 sport ${SERVER_PORTS.dnat}`;
      for (const host of lab.servers) {
        holdAddresses(
          host,
          direct.map(({ address }) => address),
        );
        replyThrough(host, lab.balancer.address, { 4: fromDnat, 6: fromDnat });
        await host.node(SERVER, host.name, ...ports).line('listening', { count: ports.length });
        await decap(lab, release, host);
      }
      const oldAgent = await attach(lab, release);
      const client = lab.client.node(CLIENT, ...SERVICES.map(({ address }) => address));
      await client.line('open');
      await output(release, lab.balancer, 'drain', 'eth0', 'web-1');

      await attach(lab, today);
      await until("the release's agent to end", () => !oldAgent.running);
      await Promise.all(lab.servers.map((host) => decap(lab, today, host)));
      client.signal('SIGUSR2');
      assert.equal((await client.succeeded()).stdout, `open\n${4 * SERVICES.length} intact\n`);
    });
  });
}
