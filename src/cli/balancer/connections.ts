import type { CommandModule } from 'yargs';
import type { Connection } from '../../balancer/observe/connections.js';
import type { Server, Service } from '../../config/model.js';
import { printable } from '../../config/values/text.js';
import { warn } from '../shared.js';
import { ifaceOrAll, trafficFilters } from './options.js';

interface ConnectionsArguments {
  iface?: string;
  service?: string;
  server?: string;
  client?: string;
  json: boolean;
}

const CHUNK_LENGTH = 64 * 1024;

export const connectionsCommand: CommandModule<object, ConnectionsArguments> = {
  command: 'connections [iface]',
  describe: 'List the live flows',
  builder: (yargs) =>
    yargs
      .positional('iface', ifaceOrAll)
      .options({
        ...trafficFilters,
        json: { type: 'boolean', default: false, describe: 'Print one line of JSON for each' },
      })
      .example('$0 connections --server web-1', 'Who still talks to this server?')
      .epilogue('The end of a QUIC connection cannot be seen, so its flow stays until "idle_timeout".'),
  async handler(args) {
    const { selectServers, withBalancers } = await import('./choice.js');
    const { connections, joinedConnections } = await import('../../balancer/observe/connections.js');
    await withBalancers(args.iface, async (balancers) => {
      const servers = selectServers(balancers, args);
      const selection = { servers, client: args.client };
      const recorded = balancers.map((balancer) => connections(balancer, selection));
      const joined = await Promise.all(balancers.map((balancer) => joinedConnections(balancer, selection)));
      const lists = [...recorded, ...joined.map((each) => each.connections)];
      joined.flatMap(({ unknown }) => unknown.map(printable)).forEach(warn);
      const table = new Table(
        balancers.flatMap(({ config }) => config.services),
        servers,
      );
      await print(
        (function* () {
          if (!args.json) yield table.heading();
          for (const list of lists)
            for (const each of list) yield args.json ? JSON.stringify(each) : table.row(each);
        })(),
      );
    });
  },
};

/** Goes at the pace of the reader, and stops when that has left. */
async function print(lines: Iterable<string>): Promise<void> {
  const write = (text: string): Promise<unknown> =>
    new Promise((resolve) => process.stdout.write(text, resolve));
  let chunk = '';
  for (const line of lines) {
    chunk += `${line}\n`;
    if (chunk.length < CHUNK_LENGTH) continue;
    const error = await write(chunk);
    if (error) return;
    chunk = '';
  }
  await write(chunk);
}

/** Its columns are sized from the configuration, as the rows are printed before all are known. */
class Table {
  private readonly widths: number[];

  constructor(services: readonly Service[], servers: ReadonlySet<Server>) {
    const longest = (least: number, items: readonly { name: string }[]): number =>
      items.reduce((most, { name }) => Math.max(most, name.length), least);
    const hasIpv6 = services.some(({ listen }) => listen.some(({ address }) => address.includes(':')));
    this.widths = [hasIpv6 ? 47 : 21, longest(7, services), longest(6, [...servers]), 5, -8, -7];
  }

  heading(): string {
    return this.line(['CLIENT', 'SERVICE', 'SERVER', 'PROTO', 'NAT PORT', 'IDLE']);
  }

  row({ client, service, server, protocol, nat_port, idle_ms }: Connection): string {
    return this.line([
      client ?? '?',
      service,
      server,
      protocol,
      String(nat_port ?? '-'),
      `${Math.floor(idle_ms / 1000)} s`,
    ]);
  }

  /** A negative width aligns to the right. */
  private line(cells: readonly string[]): string {
    const pad = (cell: string, width: number): string =>
      width < 0 ? cell.padStart(-width) : cell.padEnd(width);
    return printable(cells.map((cell, column) => pad(cell, this.widths[column])).join('  '));
  }
}
