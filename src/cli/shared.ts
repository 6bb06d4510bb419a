// What several commands have in common. Keep it light: every start of the program loads it.

import type { LoadedConfig } from '../config/index.js';

/** `.option('config', configOption)` */
export const configOption = {
  alias: 'c',
  type: 'string',
  requiresArg: true,
  describe: 'A conf.json, or an nginx-quic-lb nginx.conf',
  defaultDescription: './conf.json, then /etc/quiclb-xdp/conf.json',
} as const;

/** `.positional('iface', ifacePositional)` */
export const ifacePositional = {
  type: 'string',
  demandOption: true,
  describe: 'Any interface of the balancer',
} as const;

export function warn(message: string): void {
  console.error(`warning: ${message}`);
}

/** Loads a configuration and prints its warnings. */
export async function loadAndWarn(path?: string): Promise<LoadedConfig> {
  const { loadConfig } = await import('../config/index.js');
  const loaded = await loadConfig(path);
  loaded.warnings.forEach(warn);
  return loaded;
}
