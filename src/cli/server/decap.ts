import type { CommandModule } from 'yargs';
import { printable } from '../../config/values/text.js';
import { OperatorError } from '../../errors.js';
import type { DecapStatus } from '../../server/decap/control.js';
import { configOption, loadOnServer, warn, xdpModeOption } from '../shared.js';
import { line } from '../terminal/layout.js';
import { countLines } from './counts.js';

interface DecapArguments {
  iface: string;
  config?: string;
  from?: string[];
  mode?: 'auto' | 'native' | 'generic';
  status?: boolean;
  json?: boolean;
}

export const decapCommand: CommandModule<object, DecapArguments> = {
  command: 'decap <iface>',
  describe: 'On a server: unwrap ipip and gue in XDP',
  builder: (yargs) =>
    yargs
      .positional('iface', { type: 'string', demandOption: true, describe: 'Where the tunnels arrive' })
      .option('config', configOption)
      .option('from', {
        type: 'string',
        array: true,
        describe: "The balancers' addresses or prefixes, besides each service's tunnel.source",
      })
      .option('mode', { ...xdpModeOption, defaultDescription: 'auto' })
      .option('status', {
        type: 'boolean',
        conflicts: ['config', 'from', 'mode'],
        describe: 'Change nothing; show the rules and counters',
      })
      .option('json', { type: 'boolean', implies: 'status', describe: 'Show them as JSON' })
      .example('$0 decap eth0 --from 192.0.2.0/28', 'Unwrap for the services of ./conf.json')
      .epilogue(
        'It exits once attached. Run it again to apply a change; remove it with: quiclb-xdp detach <iface>',
      ),
  handler: (args) => (args.status ? show(args) : attach(args)),
};

async function attach({ iface, config: path, from: words, mode = 'auto' }: DecapArguments): Promise<void> {
  const { readEach } = await import('../option-values.js');
  const { readPrefix } = await import('../../config/values/readers.js');
  const from = words ? readEach('--from', words, readPrefix) : [];
  const { config } = await loadOnServer(path);
  const { attachDecap } = await import('../../server/decap/control.js');
  const attached = await attachDecap({ iface, mode, config, from });
  attached.warnings.forEach(warn);
  console.log(`attached decap to ${iface} in ${attached.mode} mode`);
}

async function show({ iface, json }: DecapArguments): Promise<void> {
  const { decapStatus } = await import('../../server/decap/control.js');
  const status = await decapStatus(iface);
  if (!status) {
    throw new OperatorError(`decap is not attached to ${iface}`, `Attach it with: quiclb-xdp decap ${iface}`);
  }
  console.log(json ? JSON.stringify(status, null, 2) : decapText(status));
}

function decapText({ interface: name, mode, from, to, services, frames }: DecapStatus): string {
  return [
    `decap on ${name} (${mode})`,
    line('from', from.join(', ')),
    line('to', to.join(', ')),
    ...services.map(({ name, listen, protocols, forward, gue_port }) =>
      line(
        'service',
        `${name}: ${listen}${protocols.some((each) => each !== 'quic') ? ` (${protocols.join(', ')})` : ''} by ${forward}${gue_port ? ` on port ${gue_port}` : ''}`,
      ),
    ),
    ...countLines(frames, ['unwrapped', 'passed', 'dropped']),
  ]
    .map(printable)
    .join('\n');
}
