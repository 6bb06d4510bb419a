// Runs pairs of client and server through the balancer, and writes each result into docs/reference/compatibility.md.
// It keeps a Debian 13 root of 1.3 GB in the cache. A failed trial leaves its capture and TLS keys in .cache/compat.
import yargs from 'yargs';
import { readFileSync, writeFileSync } from 'node:fs';
import { fetchCondaForge } from '../../testbed/conda-forge.js';
import { withSection } from '../../testbed/markdown.js';
import { projectRoot } from '../../testbed/netns.js';
import { fetchTrixie } from '../../testbed/trixie.js';
import { Cells, MIN_TRIES } from './cells.js';
import { FEATURES } from './features.js';
import { PAIRS } from './pairs.js';
import { PROBES, tryProbe } from './probes.js';
import { withProbes, withResult, type Result, type Shape } from './table.js';
import { versionsTable } from './versions.js';

const PAGE = `${projectRoot}docs/reference/compatibility.md`;

const HEALTH = { name: 'Health' };

const namesOf = (all: { name: string }[]): string[] => [...new Set(all.map(({ name }) => name))];
const only = (all: { name: string }[]) =>
  ({
    type: 'string',
    array: true,
    requiresArg: true,
    choices: namesOf(all),
    describe: 'Run only these',
  }) as const;

function refuse(message: string): never {
  console.error(message);
  process.exit(2);
}

const args = yargs(process.argv.slice(2))
  .usage(
    'scripts/long-run.sh compat [options]\n\nThe cells that are run replace their own in docs/reference/compatibility.md.',
  )
  .options({
    server: only([...PAIRS.keys()]),
    client: only([...PAIRS.values()].flat()),
    feature: only([...FEATURES, HEALTH]),
    tries: {
      type: 'number',
      requiresArg: true,
      describe: 'Try each cell this often, to catch a rare failure',
    },
  })
  .version(false)
  .strict()
  .fail(refuse)
  .parseSync();
if (args.tries !== undefined && !(args.tries >= MIN_TRIES && args.tries % 2 === 0))
  refuse(`--tries takes an even number from ${MIN_TRIES} up: fewer cannot tell two rates apart.`);

const chosen = <T extends { name: string }>(all: T[], names?: string[]): T[] =>
  all.filter(({ name }) => names?.includes(name) ?? true);

const pairs = chosen([...PAIRS.keys()], args.server).flatMap((server) =>
  chosen(PAIRS.get(server)!, args.client).map((client) => ({ server, client })),
);
if (pairs.length === 0) refuse('The table has no row for those clients and servers.');

const shape: Shape = {
  pairs: [...PAIRS].flatMap(([server, clients]) =>
    clients.map(({ name }): [string, string] => [server.name, name]),
  ),
  features: namesOf(FEATURES),
};

const [debian, condaForge] = await Promise.all([fetchTrixie('trixie-compat'), fetchCondaForge()]);

const rewrite = (change: (page: string) => string): void =>
  writeFileSync(PAGE, change(readFileSync(PAGE, 'utf8')));

function record(result: Result): void {
  const { server, client, feature, verdict, failures } = result;
  console.log(`${server} / ${client} / ${feature}: ${verdict}`);
  for (const side of failures ? (['balanced', 'alone'] as const) : []) {
    const messages = failures![side];
    console.log(
      `  ${side}: ${messages.length} of ${failures!.tries} failed. ${[...new Set(messages)].join('; ')}`,
    );
  }
  // A pair that cannot even connect is a broken set-up, whoever is to blame.
  if (verdict === 'failed' || (failures && feature === 'Handshake')) process.exitCode = 1;
  rewrite((page) => withResult(page, shape, result));
}

rewrite((page) => withSection(page, 'versions', versionsTable(debian.root, condaForge)));
for (const server of new Set(pairs.map((pair) => pair.server))) {
  const cells = new Cells(debian, server, args.tries);
  try {
    for (const { client } of pairs.filter((pair) => pair.server === server)) {
      for (const feature of chosen(FEATURES, args.feature)) {
        const cell = await cells.decide(client, feature);
        record({ server: server.name, client: client.name, feature: feature.name, ...cell });
      }
    }
  } finally {
    await cells.close();
  }
  if (args.feature ? !args.feature.includes(HEALTH.name) : args.client) continue;
  const marks: string[] = [];
  for (const probe of PROBES) marks.push(await tryProbe(debian, server, probe));
  console.log(`${server.name} / ${PROBES.map((probe, index) => `${probe}: ${marks[index]}`).join(' / ')}`);
  rewrite((page) => withProbes(page, shape, PROBES, server.name, marks));
}
