// Run by the .deb before its removal, which detaches nothing: lists what stays in the kernel, and how to remove it.

import { findBalancers } from '../balancer/find.js';
import { printable } from '../config/values/text.js';
import { listLinks } from '../kernel/netlink/links.js';
import { decapStatus } from '../server/decap/control.js';
import { withJoined } from '../server/join/joined.js';
import { stampStatus } from '../server/stamp/control.js';
import { workersStatus } from '../server/workers/control.js';

interface Attachment {
  what: string;
  /** The arguments that remove it. */
  removal: string;
}

async function balancers(): Promise<Attachment[]> {
  return findBalancers().map((balancer) => {
    const names = balancer.links.filter(({ implicit }) => !implicit).map(({ name }) => name);
    const removal = `detach ${balancer.links[0].name}`;
    balancer.close();
    return { what: `the balancer on ${names.join(', ')}`, removal };
  });
}

async function decaps(): Promise<Attachment[]> {
  const found = [];
  for (const { name } of listLinks()) {
    if (await decapStatus(name)) found.push({ what: `decap on ${name}`, removal: `detach ${name}` });
  }
  return found;
}

function joins(): Promise<Attachment[]> {
  return withJoined((joined) =>
    joined ? [{ what: `join on ${joined.link.name}`, removal: 'join --remove' }] : [],
  );
}

async function stamps(): Promise<Attachment[]> {
  return (await stampStatus({})).map(({ listen }) => ({
    what: `stamp on ${listen}`,
    removal: 'stamp --remove --now',
  }));
}

async function workers(): Promise<Attachment[]> {
  return (await workersStatus({})).map(({ listen }) => ({
    what: `workers on ${listen}`,
    removal: 'workers detach',
  }));
}

const attachments: Attachment[] = [];
// A kind that cannot be read must not hide the others.
const failures = new Set<string>();
for (const find of [balancers, decaps, joins, stamps, workers]) {
  try {
    attachments.push(...(await find()));
  } catch (error) {
    failures.add((error as Error).message);
  }
}

const lines = [...failures].map((cause) => `quiclb-xdp: cannot tell all that is attached: ${cause}`);
if (attachments.length > 0) {
  lines.push(
    'quiclb-xdp: these are still attached, and go on without the package until a reboot:',
    ...attachments.map(({ what, removal }) => `  ${what} (quiclb-xdp ${removal})`),
    'To remove one sooner, install the package again and run its command.',
  );
}
lines.forEach((line) => console.log(printable(line)));
