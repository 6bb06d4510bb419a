// The test VM's four virtio-net cards, which are all cabled to one hub.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import type { Host, Interface } from './netns.js';

/** Moves a free card into `host` as `name`, and gives it back when the host is removed. Call `needsVm` first. */
export function plugCard(host: Host, addresses: string[] = [], name = 'eth0'): Omit<Interface, 'peer'> {
  if (!process.env.QUICLB_TEST_VM) throw new Error("Only the test VM's cards may be taken.");
  const card = readdirSync('/sys/class/net').find((candidate) => /^eth\d$/.test(candidate));
  if (!card) throw new Error('All the cards of the VM are in use.');
  const mac = readFileSync(`/sys/class/net/${card}/address`, 'utf8').trim();

  execFileSync('ip', ['link', 'set', card, 'netns', host.namespace]);
  host.onRemove(() =>
    host.ip(
      `link set ${name} down xdpdrv off`,
      `link set ${name} xdpgeneric off`,
      `link set ${name} nomaster mtu 1500 address ${mac} name ${card}`,
      `link set ${card} netns ${process.pid}`,
    ),
  );
  const shown = host.ip(
    `link set ${card} name ${name}`,
    ...addresses.map(
      (address) => `address add ${address} dev ${name}${address.includes(':') ? ' nodad' : ''}`,
    ),
    `link set ${name} up`,
    `link show ${name}`,
  );
  return { host, name, mac, index: parseInt(shown) };
}
