// Runs every pair of client and server through the balancer, and writes the table into docs/compatibility.md.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { release } from 'node:os';
import { format, resolveConfig } from 'prettier';
import yargs from 'yargs';
import { projectRoot } from '../support/netns.js';
import { Trixie } from '../support/trixie.js';
import { chromium, firefox } from './browsers.js';
import { Cells } from './cells.js';
import { curl, ngtcp2Client, quicheClient, type Client } from './clients.js';
import { FEATURES } from './features.js';
import { SERVERS, type Server } from './servers.js';
import { markdownTable, pairFaultsTable, resultsTable, withSection, type Row } from './table.js';

const PAGE = `${projectRoot}docs/compatibility.md`;
const CLIENTS = [curl, ngtcp2Client, chromium, firefox, quicheClient];

const namesOf = (all: { name: string }[]): string[] => all.map(({ name }) => name);
const only = (all: { name: string }[]) =>
  ({
    type: 'string',
    array: true,
    requiresArg: true,
    choices: namesOf(all),
    describe: 'Run only these',
  }) as const;

const args = yargs(process.argv.slice(2))
  .usage('npm run compat -- [options]\n\nOnly a run of the whole table changes docs/compatibility.md.')
  .options({ server: only(SERVERS), client: only(CLIENTS), feature: only(FEATURES) })
  .version(false)
  .strict()
  .fail((message) => {
    console.error(message);
    process.exit(2);
  })
  .parseSync();

const chosen = <T extends { name: string }>(all: T[], names?: string[]): T[] =>
  all.filter(({ name }) => names?.includes(name) ?? true);

const output = (command: string, ...rest: string[]): string =>
  execFileSync(command, rest, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] }).trim();

function versions(debian: Trixie): string {
  const packaged = (name: string, root = ''): string =>
    /^(?:\d+:)?([\d.]+)/.exec(
      output('dpkg-query', `--admindir=${root}/var/lib/dpkg`, '-Wf${Version}', name),
    )![1];
  const binding = JSON.parse(readFileSync(`${projectRoot}node_modules/@matrixai/quic/package.json`, 'utf8'));
  return markdownTable(
    ['nginx', 'ngtcp2', 'curl', 'Chromium', 'Firefox', '`@matrixai/quic`', 'Linux'],
    [
      [
        ...['nginx', 'ngtcp2-client', 'curl'].map((name) => packaged(name, debian.root)),
        ...['chromium', 'firefox-esr'].map((name) => packaged(name)),
        binding.version,
        /^\d+\.\d+/.exec(release())![0],
      ],
    ],
  );
}

const clientsOf = (server: Server): Client[] =>
  chosen(CLIENTS, args.client).filter(({ protocol }) => protocol === server.protocol);
const servers = chosen(SERVERS, args.server).filter((server) => clientsOf(server).length > 0);
if (servers.length === 0) {
  console.error('Those clients and servers have no protocol in common. quiche pairs only with itself.');
  process.exit(2);
}

const debian = new Trixie(output('bash', `${projectRoot}scripts/fetch-debian.sh`, 'trixie'));
const features = chosen(FEATURES, args.feature);

async function rowsOf(server: Server): Promise<Row[]> {
  const cells = new Cells(debian, server);
  const rows: Row[] = [];
  for (const client of clientsOf(server)) {
    const row: Row = { server: server.name, client: client.name, cells: [] };
    for (const feature of features) {
      const { verdict, reason } = await cells.decide(client, feature);
      console.error(
        `${server.name} / ${client.name} / ${feature.name}: ${verdict}${reason ? ` (${reason})` : ''}`,
      );
      // A pair that cannot even connect is a broken set-up, whoever is to blame.
      if (verdict === 'failed' || (reason && feature.name === 'Handshake')) process.exitCode = 1;
      row.cells.push({ verdict, reason });
    }
    rows.push(row);
  }
  await cells.close();
  return rows;
}

const rows = (await Promise.all(servers.map(rowsOf))).flat();
const table = resultsTable(namesOf(features), rows);
const style = { ...(await resolveConfig(PAGE)), parser: 'markdown' };
console.log(await format(table, style));
if (!args.server && !args.client && !args.feature) {
  let page = withSection(readFileSync(PAGE, 'utf8'), 'table', table);
  page = withSection(page, 'pairs', pairFaultsTable(namesOf(features), rows));
  page = withSection(page, 'versions', versions(debian));
  writeFileSync(PAGE, await format(page, style));
}
