// `drain` and `undrain`, which differ by one flag.

import type { Argv, CommandModule } from 'yargs';
import { printable, quote } from '../config/text.js';
import { UsageError } from '../errors.js';
import { ifacePositional, warn } from './shared.js';

interface DrainArguments {
  iface: string;
  server: string;
  service?: string;
}

export const drainCommand: CommandModule<object, DrainArguments> = {
  command: 'drain <iface> <server>',
  describe: 'Stop new connections to a server',
  builder: (yargs) =>
    withArguments(yargs)
      .example('$0 drain eth0 192.0.2.21', 'Every server at this address, in every service')
      .example('$0 drain eth0 web-1 --service web', 'One server, by its name')
      .epilogue(
        'The server keeps the connections whose CID or flow names it. A drain outlasts reloads and the agent, ' +
          'but not detach; "down": true in the file does the same for good.',
      ),
  handler: (args) => change(args, true),
};

export const undrainCommand: CommandModule<object, DrainArguments> = {
  command: 'undrain <iface> <server>',
  describe: 'Resume new connections to a server',
  builder: withArguments,
  handler: (args) => change(args, false),
};

function withArguments(yargs: Argv): Argv<DrainArguments> {
  return yargs
    .positional('iface', ifacePositional)
    .positional('server', {
      type: 'string',
      demandOption: true,
      describe: 'Its name, its address, or its address and port',
    })
    .option('service', {
      type: 'string',
      requiresArg: true,
      describe: 'Its name or listen address',
      defaultDescription: 'all that have the server',
    });
}

async function change({ iface, server: name, service }: DrainArguments, drained: boolean): Promise<void> {
  const { changeBalancerOn } = await import('../balancer/change.js');
  const { setDrained } = await import('../balancer/drain.js');
  const { selectServices, serversCalledOrAt } = await import('../library/select.js');

  await changeBalancerOn(iface, (balancer) => {
    const chosen = selectServices(balancer.config, service).flatMap((each) =>
      serversCalledOrAt(each, name).map((server) => ({ service: each, server })),
    );
    if (chosen.length === 0) {
      throw new UsageError(
        `no server ${service === undefined ? `on ${iface}` : `of ${quote(service)}`} is called ${quote(name)}`,
        `Give a name, an address or address:port from: quiclb-xdp status ${iface}`,
      );
    }
    const warnings = setDrained(balancer, new Set(chosen.map(({ server }) => server)), drained);
    for (const each of chosen)
      console.log(
        printable(`${each.service.name}: ${drained ? 'drained' : 'undrained'} ${each.server.name}`),
      );
    warnings.map(printable).forEach(warn);
  });
}
