// `drain` and `undrain`, which differ by one flag.

import type { Argv, CommandModule } from 'yargs';
import { printable } from '../../config/values/text.js';
import { lastIsRequired, optionalIface } from './options.js';
import { textOption, warn } from '../shared.js';
import { readWait, waitOptions, type WaitArguments } from '../wait.js';

interface UndrainArguments {
  iface?: string;
  server?: string;
  service?: string;
}

type DrainArguments = UndrainArguments & WaitArguments;

const DRAINS = 'Stop new connections to a server';
const UNDRAINS = 'Resume new connections to a server';

export const drainCommand: CommandModule<object, DrainArguments> = {
  command: 'drain [iface] [server]',
  describe: DRAINS,
  builder: (yargs) =>
    withArguments(yargs.usage(`$0 drain [iface] <server>\n\n${DRAINS}`))
      .options(waitOptions)
      .example('$0 drain 192.0.2.21', 'Every server at this address, in every service')
      .example('$0 drain web-1 --wait --idle 75s', 'Before that server is stopped')
      .epilogue(
        'The server keeps the connections whose CID or flow names it. A drain outlasts reloads and the agent, ' +
          'but not detach; "down": true in the file does the same for good.',
      ),
  async handler(args) {
    const wait = await readWait(args);
    const drained = await change(args, true);
    if (!wait) return;
    const { waitUntilIdle } = await import('./drain-wait.js');
    await waitUntilIdle({ ...drained, ...wait });
  },
};

export const undrainCommand: CommandModule<object, UndrainArguments> = {
  command: 'undrain [iface] [server]',
  describe: UNDRAINS,
  builder: (yargs) => withArguments(yargs.usage(`$0 undrain [iface] <server>\n\n${UNDRAINS}`)),
  handler: async (args) => void (await change(args, false)),
};

function withArguments(yargs: Argv): Argv<UndrainArguments> {
  return yargs
    .positional('iface', optionalIface)
    .positional('server', { type: 'string', describe: 'Its name, its address, or its address and port' })
    .option('service', {
      ...textOption,
      describe: 'Its name or listen address',
      defaultDescription: 'all that have the server',
    });
}

async function change(
  args: UndrainArguments,
  drained: boolean,
): Promise<{ iface: string; server: string; services: Set<string> }> {
  const [named, server] = lastIsRequired(args.iface, args.server, 'server');
  const { changeBalancerOn } = await import('../../balancer/commands/change.js');
  const { setDrained } = await import('../../balancer/commands/drain.js');
  const { chooseInterface, selectServers } = await import('./choice.js');
  const iface = await chooseInterface(named);

  const { config, chosen, warnings } = await changeBalancerOn(iface, (balancer) => {
    balancer.requireUpgraded();
    const chosen = selectServers([balancer], { service: args.service, server });
    return { config: balancer.config, chosen, warnings: setDrained(balancer, chosen, drained) };
  });
  const services = new Set<string>();
  for (const service of config.services) {
    for (const { name } of service.servers.filter((each) => chosen.has(each))) {
      console.log(printable(`${service.name}: ${drained ? 'drained' : 'undrained'} ${name}`));
      services.add(service.name);
    }
  }
  warnings.map(printable).forEach(warn);
  return { iface, server, services };
}
