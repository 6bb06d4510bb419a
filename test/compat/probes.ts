// Which QUIC health probes a server passes, by the agent's own verdicts.
import { until } from '../../testbed/netns.js';
import type { Trixie } from '../support/trixie.js';
import { newRig, start, type Server } from './rig.js';

export const PROBES = ['default', 'version-negotiation', 'handshake'] as const;

/** `yes`, or the reasons that `status` gives, with `nat` and with `l2`. */
export async function tryProbe(
  debian: Trixie,
  server: Server,
  probe: (typeof PROBES)[number],
): Promise<string> {
  const settings = probe === 'handshake' ? { server_name: 'example.com', alpn: server.protocol } : {};
  const reasons = new Set<string>();
  for (const forward of ['nat', 'l2'] as const) {
    const health = probe === 'default' ? {} : { probe, ...settings };
    const rig = newRig(debian, server, { forward, servers: 1, retry: false, idleSeconds: 60, health });
    try {
      await start(rig);
      reasons.add(
        await until('a verdict', async () => (await rig.lab.status()).services[0].servers[0].health?.reason),
      );
    } finally {
      await rig.net.close();
    }
  }
  return [...reasons].map((reason) => (reason === 'answered' ? 'yes' : `\`${reason}\``)).join(', ');
}
