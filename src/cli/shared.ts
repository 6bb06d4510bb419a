// What several commands have in common. Keep it light: every start of the program loads it.

import type { Argv } from 'yargs';
import type { BuildOptions } from '../config/build.js';
import type { LoadedConfig } from '../config/index.js';
import { UsageError } from '../errors.js';
import type { Choice } from './server/choice.js';

export const SEE_HELP = 'Run the command with --help to see how it is used.';

export const textOption = { type: 'string', requiresArg: true } as const;

/** `.option('config', configOption)` */
export const configOption = {
  alias: 'c',
  ...textOption,
  describe: 'A conf.json, or an nginx-quic-lb nginx.conf',
  defaultDescription: './conf.json, then /etc/quiclb-xdp/conf.json',
} as const;

/** `.positional('iface', ifacePositional)` */
export const ifacePositional = {
  type: 'string',
  demandOption: true,
  describe: 'Any interface of the balancer',
} as const;

export const kubeconfigOption = {
  ...textOption,
  describe: 'The file that leads to the Kubernetes API',
  defaultDescription: "$KUBECONFIG, then the pod's service account",
} as const;

export const xdpModeOption = {
  choices: ['auto', 'native', 'generic'],
  describe: 'Where XDP runs: in the driver (native) or after it; auto prefers native',
} as const;

/** The options of a command that runs on a server. */
export function withServerChoice(yargs: Argv): Argv<Choice> {
  return yargs
    .option('server', {
      ...textOption,
      describe: "This server's name in the configuration",
    })
    .option('service', {
      ...textOption,
      describe: 'The service, if several have this server',
    })
    .option('listen', { type: 'string', array: true, describe: 'ADDRESS:PORT or :PORT of the sockets' });
}

export function warn(message: string): void {
  console.error(`warning: ${message}`);
}

/** Loads a configuration and prints its warnings. */
export async function loadAndWarn(path?: string, options?: BuildOptions): Promise<LoadedConfig> {
  const { loadConfig } = await import('../config/index.js');
  const loaded = await loadConfig(path, options);
  loaded.warnings.forEach(warn);
  return loaded;
}

/** The same for the commands that run on servers, which need only the file and its CID keys. */
export function loadOnServer(path?: string): Promise<LoadedConfig> {
  return loadAndWarn(path, { forServer: true, withoutRetry: true });
}

/** For an option that yargs has read as a number, and that may have been left out. */
export function requireWhole(option: string, value: number | undefined, most: number): void {
  if (value === undefined || (Number.isInteger(value) && value >= 1 && value <= most)) return;
  const range = most === Number.MAX_SAFE_INTEGER ? 'of 1 or more' : `from 1 to ${most}`;
  throw new UsageError(`--${option} is out of range`, `Give a whole number ${range}.`);
}
