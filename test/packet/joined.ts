// A `join` service for the packet tests, and its first server.
import { KEY, SERVER_PORT } from '../../testbed/join-frames.js';
import { KernelServer } from '../../testbed/kernel-server.js';
import { serverAddress, service } from './setup.js';

/** Without SIDs, and with its servers on SERVER_PORT. */
export function joinService(family: 4 | 6 = 4, count = 4, settings: object = {}): object {
  const servers = Array.from({ length: count }, (_, index) => {
    const address = serverAddress(family, index + 1);
    return family === 4 ? `${address}:${SERVER_PORT}` : `[${address}]:${SERVER_PORT}`;
  });
  return service({
    forward: 'join',
    protocols: ['quic', 'tcp'],
    tunnel: { key: KEY },
    cid_configs: [],
    servers,
    ...settings,
  });
}

export const firstServerOf = (settings: object) =>
  new KernelServer(settings, { 4: serverAddress(4, 1), 6: serverAddress(6, 1) });
